// The printed engine command and `--build-engine`, with a stand-in for TensorRT's program.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { expect, test } from "vitest";
import { fixture, readJson, scratch } from "./support/files.js";
import { cli, refused } from "./support/run.js";

const LLAMA = fixture("hf/llama");
const AWKWARD = "it's a $(model); *";

/** A folder with a program that saves its arguments there, and the PATH that finds it. */
function standIn(program: string, status = 0) {
  const folder = scratch();
  const script = `require("fs").writeFileSync(__dirname + "/args.json", JSON.stringify(process.argv.slice(2)));`;
  writeFileSync(
    join(folder, program),
    `#!${process.execPath}\n${script}\nconsole.log("building"); process.exitCode = ${status};`,
    { mode: 0o755 },
  );
  return {
    folder,
    env: { PATH: folder + delimiter + process.env.PATH },
    args: () => readJson(folder, "args.json"),
  };
}

test.each([
  ["onnx", "trtexec"],
  ["trtllm", "trtllm-build"],
])("--to %s prints the command that --build-engine runs", (to, program) => {
  const { folder, env, args } = standIn(program);
  const convert = (...flags: string[]) =>
    cli(["convert", LLAMA, join(folder, AWKWARD), "--to", to, "--overwrite", ...flags], env);
  const printed = convert()
    .stdout.split("\n")
    .find((line) => line.startsWith(`  ${program} `));
  expect(existsSync(join(folder, "args.json"))).toBe(false);
  expect(spawnSync("sh", ["-c", printed], { env }).status).toBe(0);
  const throughShell = args();
  expect(throughShell.join(" ")).toContain(AWKWARD);

  writeFileSync(join(folder, "args.json"), "[]");
  const built = convert("--build-engine", "--json");
  expect([built.status, built.stderr, args()]).toEqual([
    0,
    expect.stringContaining("building"),
    throughShell,
  ]);
  expect(JSON.parse(built.stdout).engine).toEqual({ command: [program, ...throughShell], built: true });
});

test("a program that fails gives status 2, and the checkpoint is kept", () => {
  const { folder, env } = standIn("trtexec", 3);
  const { status, stderr } = cli(
    ["convert", LLAMA, join(folder, "out"), "--to", "onnx", "--build-engine"],
    env,
  );
  expect([status, stderr, existsSync(join(folder, "out/model.onnx"))]).toEqual([
    2,
    expect.stringContaining("trtexec ended with status 3"),
    true,
  ]);
});

test("a program that is absent, or a target without one, fails before converting", async () => {
  const folder = scratch();
  const { status, stderr } = cli(["convert", LLAMA, join(folder, "out"), "--to", "onnx", "--build-engine"], {
    PATH: folder,
  });
  expect([status, stderr, readdirSync(folder)]).toEqual([
    2,
    expect.stringContaining("trtexec, which is not on the PATH"),
    [],
  ]);
  await refused("bad-option", LLAMA, { to: "hf", buildEngine: true });
});
