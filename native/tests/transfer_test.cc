// Runs the tile engine on seeded jobs. Sound ones must give the bytes of a plain loop. Damaged ones must be
// refused, or stay inside their files, which the sanitizers watch. An argument sets the number of seeds.
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "cpu/crc32.h"
#include "io/engine.h"
#include "tests/random_jobs.h"

using namespace shardsmith;
using tests::RandomJob;

namespace {

// Calls visit(index in the task's box, address) for each element of an extent.
template <class Visit>
void for_each_element(const Job& job, const Task& task, const Extent& extent, DType type, Visit visit) {
  for (uint64_t r = 0; r < extent.box.rows; ++r) {
    const uint64_t own = extent.box.row + r,
                   row = extent.strand < 0 ? own : own * task.strands + extent.strand;
    for (uint64_t c = 0; c < extent.box.cols; ++c) {
      visit((row - task.box.row) * task.box.cols + extent.box.col + c - task.box.col,
            job.files[extent.file].memory + extent.offset +
                (r * extent.row_stride + c * extent.col_stride) * size_of(type));
    }
  }
}

bool has_moved(const Job& job, const Task& task, const Outcome& outcome) {
  const size_t from_size = size_of(task.from), to_size = size_of(task.to);
  std::vector<uint8_t> stored(task.box.area() * from_size), expected(task.box.area() * to_size);
  for (size_t i = task.first_source; i < task.first_replica; ++i) {
    for_each_element(job, task, job.extents[i], task.from, [&](size_t at, const uint8_t* bytes) {
      std::memcpy(&stored[at * from_size], bytes, from_size);
    });
  }
  if (task.from == task.to) {
    expected = stored;
  } else {
    scalar::kernels.cast(stored.data(), task.from, expected.data(), task.to, task.box.area());
  }
  bool same = true;
  for (size_t i = task.first_target; i < task.end; ++i) {
    const Extent& target = job.extents[i];
    for_each_element(job, task, target, task.to, [&](size_t at, const uint8_t* bytes) {
      same &= std::memcmp(&expected[at * to_size], bytes, to_size) == 0;
    });
    const File& file = job.files[target.file];
    same &= outcome.raw_crcs[target.checksum] == scalar::kernels.crc32(0, file.memory, file.size);
  }
  return same;
}

Outcome checked_run(const Job& job, const Kernels& kernels) {
  validate(job);
  Control control;
  return run(job, kernels, control);
}

bool moves_soundly(RandomJob& random, const Kernels& kernels) {
  for (uint64_t count = 1 + random.below(2); count > 0; --count) random.add_task();
  const Job& job = random.job;
  const Outcome outcome = checked_run(job, kernels);
  return !outcome.failure && std::all_of(job.tasks.begin(), job.tasks.end(),
                                         [&](const Task& task) { return has_moved(job, task, outcome); });
}

void damage_one(RandomJob& random, std::initializer_list<uint64_t*> numbers) {
  random.damage(*numbers.begin()[random.below(numbers.size())]);
}

void damage_extent(RandomJob& random, std::vector<Extent>& extents) {
  Extent& e = extents[random.below(extents.size())];
  uint64_t file = e.file;
  damage_one(random, {&e.box.row, &e.box.col, &e.box.rows, &e.box.cols, &file, &e.offset, &e.row_stride,
                      &e.col_stride});
  e.file = file;
}

void damaged_task(RandomJob& random, const Kernels&) {
  random.add_task();
  Task& task = random.job.tasks[0];
  Checksum& range = random.job.checksums[0];
  random.job.threads = 1;  // Damaged targets may overlap.
  if (random.below(4) > 0) return damage_extent(random, random.job.extents);
  damage_one(random, {&task.box.row, &task.box.col, &task.box.rows, &task.box.cols, &task.strands,
                      &range.offset, &range.size});
}

void damaged_packing(RandomJob& random, const Kernels& kernels) {
  PackedLayout l = random.packed_layout();
  if (random.below(2) == 0) {
    damage_one(random,
               {&l.rows, &l.cols, &l.pitch, &l.block_rows, &l.block_cols, &l.codes.offset, &l.scales.offset});
  }
  l.validate(random.job.files);
  if (l.rows * l.cols > 1 << 20) throw std::logic_error("a matrix outgrew its files");
  random.add_task_from(decoded_matrix(l, random.job.files.size(), kernels));
  if (random.below(4) == 0) damage_extent(random, random.job.extents);
}

void damaged_merge(RandomJob& random, const Kernels& kernels) {
  Merge m = random.merge();
  Operand* const operands[] = {&m.base, &m.b, &m.a};
  if (random.below(2) == 0) {
    damage_extent(random, operands[random.below(3)]->extents);
  } else {
    damage_one(random, {&m.first, &m.step, &m.b.rows, &m.b.cols, &m.a.rows, &m.a.cols});
  }
  random.add_task_from(make_merged(m, random.job.files.size(), kernels));
}

// Two sources lie on each other, and their areas add up to the matrix's.
bool refuses_a_hole(const Kernels& kernels) try {
  RandomJob random(0);
  const size_t file = random.add_file(8, false);
  random.job.extents.assign(2, {{0, 0, 1, 2}, file, 0, 2, 1});
  random.job.tasks.push_back({{0, 0, 2, 2}, DType::F32, DType::F32, 0, 2, 2, 2});
  checked_run(random.job, kernels);
  return false;
} catch (const std::invalid_argument&) {
  return true;
}

}  // namespace

int main(int argc, char** argv) {
  const unsigned seeds = argc > 1 ? std::atoi(argv[1]) : 300;
  const std::vector<const Kernels*> sets = supported_kernels();
  int failed = 0;
  const auto report = [&](const std::string& what, bool ok) {
    std::printf("%s: %s\n", what.c_str(), ok ? "ok" : "FAILS");
    failed += !ok;
  };

  unsigned seed = 0;
  for (; seed < seeds; ++seed) {
    RandomJob random(seed);
    if (!moves_soundly(random, *sets[seed % sets.size()])) break;
  }
  report("sound jobs, up to seed " + std::to_string(seed), seed == seeds);
  report("a hole is refused", refuses_a_hole(*sets[0]));

  for (const auto& [name, make] :
       {std::pair{"tasks", &damaged_task}, {"packings", &damaged_packing}, {"merges", &damaged_merge}}) {
    unsigned refused = 0;
    for (seed = 0; seed < 4 * seeds; ++seed) {
      RandomJob random(seed);
      const Kernels& kernels = *sets[seed % sets.size()];
      try {
        make(random, kernels);
        checked_run(random.job, kernels);
      } catch (const std::invalid_argument&) {
        ++refused;
      }
    }
    // Both outcomes must be common, or the test has stopped reaching the engine.
    report(std::string("damaged ") + name + ", " + std::to_string(refused) + " of " + std::to_string(seed) +
               " refused",
           refused > seed / 10 && refused < seed - seed / 10);
  }
  return failed > 0;
}
