// Makes the Python environment of the judges in .venv, then runs pytest with the arguments given.
// `--setup` only makes the environment.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const PYTHON_VERSION = "3.11";
const here = dirname(fileURLToPath(import.meta.url));
const venv = resolve(here, "../../.venv");
const venvPython = join(venv, "bin", "python");
const stamp = join(venv, "pins.sha256");

const apart = (name) => ["--no-deps", "--target", join(venv, name)];
const forPython312 = ["--python-version", "3.12", "--ignore-requires-python", "--only-binary=:all:"];
const installs = [
  { name: "torch", options: [] },
  { name: "main", options: [] },
  { name: "lora", options: ["--no-deps"] },
  { name: "megatron", options: [...apart("megatron"), ...forPython312] },
  { name: "modelopt", options: apart("modelopt") },
  { name: "transformers4", options: apart("transformers4") },
  // Its extensions no longer compile and nothing here needs them, so its source is only unpacked.
  { name: "fairseq", options: ["--no-deps", "--no-build-isolation", "--dest", venv], isSource: true },
];

function fail(message) {
  console.error(`test:interop: ${message}`);
  process.exit(2);
}

function succeeds(command, args) {
  return spawnSync(command, args, { stdio: "inherit" }).status === 0;
}

function isRightPython(command) {
  const { stdout } = spawnSync(command, ["--version"], { encoding: "utf8" });
  return stdout?.startsWith(`Python ${PYTHON_VERSION}.`) ?? false;
}

function findPython() {
  const chosen = process.env.PYTHON;
  const candidates = chosen ? [chosen] : [`python${PYTHON_VERSION}`, "python3", "python"];
  const advice = "Install it, or set PYTHON to its path.";
  return (
    candidates.find(isRightPython) ??
    fail(`Python ${PYTHON_VERSION} is missing (tried ${candidates.join(", ")}). ${advice}`)
  );
}

function requirements(name) {
  return join(here, "requirements", `${name}.txt`);
}

// The options hold the environment's path, so one that was moved is made again too.
function digestOfPins() {
  const pins = installs.map(({ name, options }) => [readFileSync(requirements(name), "utf8"), options]);
  return createHash("sha256").update(JSON.stringify(pins)).digest("hex");
}

function isCurrent() {
  return existsSync(stamp) && readFileSync(stamp, "utf8") === digestOfPins() && isRightPython(venvPython);
}

function unpack(name) {
  const archive = join(
    venv,
    readdirSync(venv).find((file) => file.startsWith(`${name}-`)),
  );
  mkdirSync(join(venv, name));
  if (!succeeds("tar", ["-xzf", archive, "-C", join(venv, name), "--strip-components=1"]))
    fail(`tar could not unpack ${archive}.`);
}

function makeEnvironment() {
  const python = findPython();
  rmSync(venv, { recursive: true, force: true });
  if (!succeeds(python, ["-m", "venv", venv])) {
    fail(`${python} cannot make an environment. On Debian, install python${PYTHON_VERSION}-venv.`);
  }
  for (const { name, options, isSource } of installs) {
    console.error(`test:interop: installing requirements/${name}.txt`);
    const pip = ["-m", "pip", isSource ? "download" : "install", "--quiet"];
    if (!succeeds(venvPython, [...pip, ...options, "-r", requirements(name)])) {
      fail(`pip could not install ${requirements(name)}; its reason is above.`);
    }
    if (isSource) unpack(name);
  }
  // Last, so that an interrupted install is never taken for a whole one.
  writeFileSync(stamp, digestOfPins());
}

// Paths among the arguments count from this folder.
function runPytest(args) {
  const env = { ...process.env, PYTHONDONTWRITEBYTECODE: "1" };
  return spawnSync(venvPython, ["-m", "pytest", ...args], { cwd: here, stdio: "inherit", env }).status ?? 1;
}

const args = process.argv.slice(2);
if (!isCurrent()) makeEnvironment();
if (!args.includes("--setup")) process.exitCode = runPytest(args);
