import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { FORMAT_NAMES } from "../src/formats/format.js";
import { convert, families } from "../src/index.js";
import { fixture, fresh, ROOT } from "./support/files.js";
import { allSparse, variantOf } from "./support/hf.js";

const cellsOf = (line: string) =>
  line
    .split("|")
    .slice(1, -1)
    .map((cell) => cell.trim().replaceAll("`", ""));

/** A model of the family with nothing that a format could refuse but the family itself. */
function exampleOf(family: string) {
  if (family === "kimi_k2") return variantOf("deepseek_v3", { model_type: family });
  if (family === "phi3")
    return variantOf(family, { rope_parameters: { rope_type: "default", partial_rotary_factor: 0.75 } });
  return family === "qwen2_moe" ? allSparse() : fixture(`hf/${family}`);
}

test("the README's table of families and formats is what the product does", async () => {
  const table = /^\| Family .*?\n\n/ms.exec(readFileSync(join(ROOT, "README.md"), "utf8"))?.[0] ?? "";
  const [header, _rule, ...rows] = table.trim().split("\n").map(cellsOf);
  expect(header.slice(2)).toEqual(FORMAT_NAMES);

  const found = [];
  for (const { name } of await families()) {
    const source = exampleOf(name);
    const cells = FORMAT_NAMES.map((to) =>
      convert(source, fresh(), { to, dryRun: true }).then(
        () => "yes",
        ({ code, message }) => (["unsupported", "bad-config"].includes(code) ? "" : message),
      ),
    );
    found.push([name, ...(await Promise.all(cells))]);
  }
  expect(rows.map((row) => row.slice(1)).sort()).toEqual(found.sort());
});
