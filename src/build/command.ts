// Makes dist/cli/ start quickly. Node would take longer to load and compile our hundreds of modules than to inspect a
// small model, so they become one script, with V8's code for the functions that most commands run.
import { execFileSync } from "node:child_process";
import { chmod, mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { build, type Plugin } from "rolldown";
import { packagePath } from "../base/package.js";

/** Every command needs these two, and they are small. */
const INLINED = ["commander", "jsep"];
const UNUSED = "\0unused.cjs";
const inCli = (name: string): string => packagePath(`dist/cli/${name}`);

/** A bundler moves the imports of other packages to the top. Behind a module of its own, each loads when it is needed. */
const lateImports: Plugin = {
  name: "late-imports",
  resolveId(id, importer) {
    if (importer?.startsWith("\0late:")) return { id, external: true };
    // commander starts programs only for commands of a kind that we lack.
    if (id === "node:child_process" && importer?.includes("/commander/")) return UNUSED;
    return /^[./\0]/.test(id) || INLINED.includes(id) ? null : `\0late:${id}.cjs`;
  },
  load(id) {
    if (id === UNUSED) return "module.exports = {};";
    return id.startsWith("\0late:") ? `module.exports = require(${JSON.stringify(id.slice(6, -4))});` : null;
  },
};

async function bundled(entry: string): Promise<string> {
  const { output } = await build({
    input: inCli(entry),
    platform: "node",
    plugins: [lateImports],
    output: { format: "cjs", codeSplitting: false, comments: false },
    write: false,
  });
  return output[0].code;
}

async function licenceOf(name: string): Promise<string> {
  return `/* Includes the package ${name}.\n\n${await readFile(packagePath(`node_modules/${name}/LICENSE`), "utf8")}*/\n`;
}

export async function bundleCommand(): Promise<void> {
  const [program, main] = [await bundled("process.js"), await readFile(inCli("main.cjs"), "utf8")];
  await rm(inCli(""), { recursive: true });
  await mkdir(inCli(""));
  // V8 keeps a script with one character beyond ASCII at two bytes each.
  const ascii = program.replace(
    /[^\0-\x7f]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  await writeFile(inCli("bundle.js"), (await Promise.all(INLINED.map(licenceOf))).join("") + ascii);
  await writeFile(inCli("package.json"), '{ "type": "commonjs" }\n');
  await writeFile(inCli("main.js"), main);
  await chmod(inCli("main.js"), 0o755);
}

/** Each run adds the functions that it has compiled to its command's code. */
export function warmCommand(): void {
  const runs = [
    ["--help"],
    ["inspect", "fixtures/hf/llama"],
    ["inspect", "fixtures/megatron/llama_dist_tp2_pp2"],
    ["convert", "fixtures/megatron/qwen3_torch_pp2_vpp2", "dist/never-written", "--to", "hf", "--dry-run"],
    ["convert", "fixtures/hf/llama", "dist/never-written", "--to", "megatron", "--dry-run"],
  ];
  for (const words of runs)
    execFileSync(process.execPath, [inCli("main.js"), ...words], {
      cwd: packagePath(""),
      env: { SHARDSMITH_SAVE_CODE: "1" },
      stdio: "pipe",
    });
}
