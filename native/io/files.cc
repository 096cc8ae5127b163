#include "io/files.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <utility>

#include "io/clock.h"

namespace shardsmith {
namespace {

// Well below the usual limit of 1,024, which the rest of the process shares.
constexpr size_t kMaxOpenFiles = 384;

[[noreturn]] void fail(Failure::Kind kind, size_t file, int error_number) {
  throw Failure{kind, file, error_number};
}

// Both keep a disk at work while the threads compute. They are advice, so a failure changes nothing.
#ifdef __linux__
void widen_read_ahead(int descriptor) { posix_fadvise(descriptor, 0, 0, POSIX_FADV_SEQUENTIAL); }

// Short writes are strided, and their pages will be written to again.
void start_writeback(int descriptor, uint64_t offset, size_t size) {
  constexpr uint64_t kStretch = 16 << 20, kLongWrite = 64 << 10;
  const uint64_t stretch = offset / kStretch;
  if (size >= kLongWrite && (offset + size) / kStretch > stretch)
    sync_file_range(descriptor, stretch * kStretch, kStretch, SYNC_FILE_RANGE_WRITE);
}
#else
void widen_read_ahead(int) {}
void start_writeback(int, uint64_t, size_t) {}
#endif

}  // namespace

FileTable::~FileTable() {
  for (const State& state : states_) {
    if (state.descriptor >= 0) close(state.descriptor);
  }
}

int FileTable::acquire(size_t file) {
  const std::lock_guard lock(mutex_);
  State& state = states_[file];
  if (state.descriptor < 0) {
    const auto open_file = [&] {
      const bool writes = files_[file].writable && !files_[file].compares;
      return open(files_[file].path.c_str(), (writes ? O_WRONLY : O_RDONLY) | O_CLOEXEC);
    };
    if (open_count_ >= kMaxOpenFiles) close_idle_locked();
    state.descriptor = open_file();
    if (state.descriptor < 0 && errno == EMFILE) {
      close_idle_locked();
      state.descriptor = open_file();
    }
    if (state.descriptor < 0) fail(Failure::Kind::System, file, errno);
    widen_read_ahead(state.descriptor);
    ++open_count_;
  }
  ++state.users;
  return state.descriptor;
}

void FileTable::release(size_t file) {
  const std::lock_guard lock(mutex_);
  --states_[file].users;
}

void FileTable::close_idle() {
  const std::lock_guard lock(mutex_);
  close_idle_locked();
}

void FileTable::close_idle_locked() {
  for (size_t file = 0; file < states_.size(); ++file) {
    State& state = states_[file];
    if (state.descriptor < 0 || state.users > 0) continue;
    --open_count_;
    if (close(std::exchange(state.descriptor, -1)) != 0 && errno != EINTR)
      fail(Failure::Kind::System, file, errno);
  }
}

FileTable::Lease::Lease(FileTable& table, size_t file)
    : table_(table),
      file_(file),
      memory_(table.files_[file].memory),
      remote_(table.files_[file].remote.get()) {
  if (!memory_ && !remote_) descriptor_ = table_.acquire(file);
}

FileTable::Lease::~Lease() {
  if (descriptor_ >= 0) table_.release(file_);
}

void FileTable::Lease::read(uint64_t offset, uint8_t* to, size_t size) const {
  if (memory_) {
    std::memcpy(to, memory_ + offset, size);
    return;
  }
  const Stopwatch stopwatch(reading_nanoseconds);
  for (size_t done = 0; done < size;) {
    const ssize_t count =
        remote_ ? static_cast<ssize_t>(remote_->read_some(offset + done, to + done, size - done))
                : pread(descriptor_, to + done, size - done, static_cast<off_t>(offset + done));
    if (count == 0) fail(Failure::Kind::Truncated, file_, 0);
    if (count < 0 && errno != EINTR) fail(Failure::Kind::System, file_, errno);
    if (count > 0) done += count;
  }
}

void FileTable::Lease::write(uint64_t offset, const uint8_t* from, size_t size) const {
  if (memory_) {
    std::memcpy(memory_ + offset, from, size);
    return;
  }
  if (table_.files_[file_].compares) return compare(offset, from, size);
  const Stopwatch stopwatch(writing_nanoseconds);
  for (size_t done = 0; done < size;) {
    const ssize_t count = pwrite(descriptor_, from + done, size - done, static_cast<off_t>(offset + done));
    if (count == 0) fail(Failure::Kind::System, file_, EIO);
    if (count < 0 && errno != EINTR) fail(Failure::Kind::System, file_, errno);
    if (count > 0) done += count;
  }
  start_writeback(descriptor_, offset, size);
}

void FileTable::Lease::compare(uint64_t offset, const uint8_t* expected, size_t size) const {
  uint8_t piece[64 << 10];
  for (size_t done = 0; done < size; done += sizeof piece) {
    const size_t now = std::min(sizeof piece, size - done);
    read(offset + done, piece, now);
    if (std::memcmp(piece, expected + done, now) != 0) fail(Failure::Kind::Differs, file_, 0);
  }
}

}  // namespace shardsmith
