import { spawnSync } from "node:child_process";
import { copyFileSync, existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const inRepo = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

export const remove = (path) => rmSync(path, { recursive: true, force: true });

/** Runs a whole process. Returns its seconds, its output, and what it reports on descriptor 3: see peak.cjs. */
export function timed(command, ...args) {
  const start = performance.now();
  const run = spawnSync(command, args, {
    stdio: ["ignore", "pipe", "pipe", "pipe"],
    encoding: "utf8",
    maxBuffer: 2 ** 28,
  });
  const seconds = (performance.now() - start) / 1000;
  if (run.status !== 0)
    throw new Error(`${command} ${args.join(" ")} failed:\n${run.error ?? run.stderr + run.stdout}`);
  const [kibibytes, cpuSeconds] = run.output[3].split(" ").map(Number);
  return {
    seconds,
    cpuSeconds,
    stdout: run.stdout,
    mebibytes: kibibytes / 1024,
    bottleneck: bottleneckIn(run.stderr),
  };
}

/** Such as `writing, 55%`, from what `--profile` prints. */
function bottleneckIn(stderr) {
  const [, activity] = /The bottleneck is (\w+)/.exec(stderr) ?? [];
  return activity ? `${activity}, ${new RegExp(`${activity} .* (\\d+%)`).exec(stderr)[1]}` : "";
}

const profiled = (args) => (["convert", "verify"].includes(args[0]) ? [...args, "--profile"] : args);

const SHARDSMITH = [process.execPath, "--require", inRepo("bench/peak.cjs"), inRepo("dist/cli/main.js")];

export const shardsmith = (...args) => timed(...SHARDSMITH, ...profiled(args));

/** The shell sets the hard limit too, which Node would otherwise raise the soft one to. */
export const shardsmithWithin = (openFiles, ...args) =>
  timed("sh", "-c", `ulimit -n ${openFiles} && exec "$@"`, "sh", ...SHARDSMITH, ...profiled(args));

/** The peers run in the environment of the interop tests. */
function interpreter() {
  const path = inRepo(".venv/bin/python");
  if (!existsSync(path)) timed(process.execPath, inRepo("tests/interop/run.mjs"), "--setup");
  return path;
}

export const python = (script, ...args) => timed(interpreter(), inRepo(`bench/${script}`), ...args);

/** Puts a peer that the tests do not need into a folder of its own in that environment. */
export function installApart(name) {
  const [pins, target] = [inRepo(`tests/interop/requirements/${name}.txt`), inRepo(`.venv/${name}`)];
  const stamp = join(target, "pins.txt");
  if (existsSync(stamp) && readFileSync(stamp).equals(readFileSync(pins))) return;
  remove(target);
  timed(interpreter(), "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, "-r", pins);
  // Last, so that an interrupted install is never taken for a whole one.
  copyFileSync(pins, stamp);
}

/**
 * Runs two jobs in turn, after a round that does not count, and gives each one's best time and highest peak.
 * The best, because a virtual machine can take several times longer to fill memory that its host took back.
 */
export function inTurn(peer, ours, rounds) {
  const runs = Array.from({ length: rounds + 1 }, () => [peer(), ours()]).slice(1);
  const summary = (side) => ({
    ...runs.map((pair) => pair[side]).reduce((best, run) => (run.seconds < best.seconds ? run : best)),
    cpuSeconds: Math.min(...runs.map((pair) => pair[side].cpuSeconds)),
    mebibytes: Math.max(...runs.map((pair) => pair[side].mebibytes)),
  });
  return { peer: summary(0), ours: summary(1) };
}

/** The same job, which then removes its output. */
export const discarding = (out, job) => () => {
  const result = job();
  remove(out);
  return result;
};

export function printTable(header, rows) {
  for (const row of [header, header.map(() => "---"), ...rows]) console.log(`| ${row.join(" | ")} |`);
  console.log();
}
