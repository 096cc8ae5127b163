// `--report FILE.html` in headless Chromium. With SCREENSHOTS=FOLDER, each page is saved there as a picture.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, expect, test } from "vitest";
import { convert, verify } from "../../src/index.js";
import { fixture, fresh, scratch } from "../support/files.js";
import { variantOf } from "../support/hf.js";
import { swap } from "../support/verify.js";

const MIXTRAL = "fixtures/hf/mixtral";
let browser: Browser;

beforeAll(async () => {
  const paths = process.env.PATH.split(delimiter).flatMap((folder) =>
    ["chromium", "google-chrome"].map((name) => join(folder, name)),
  );
  const executablePath = paths.find((path) => existsSync(path));
  expect(executablePath, "chromium is not on the PATH").toBeDefined();
  browser = await chromium.launch({ executablePath });
}, 60_000);
afterAll(() => browser?.close());

/** The page must ask for nothing but itself, and fit its window. */
async function opened(name: string, job: (report: string) => Promise<unknown>) {
  const report = join(scratch(), "report.html");
  await job(report);
  const [page, events] = [await browser.newPage({ viewport: { width: 1000, height: 700 } }), []];
  page.on("request", (request) => events.push(request.url()));
  page.on("console", (message) => events.push(message.text()));
  await page.goto(pathToFileURL(report).href);
  expect(events).toEqual([pathToFileURL(report).href]);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(1000);
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  return page;
}

const rowsOf = (page, section: string) =>
  page
    .locator(`#${section} tr:has(td)`)
    .evaluateAll((rows) => rows.map((row) => [...row.children].map((cell) => cell.textContent)));

/** For each layer, whether its bar reaches above the line of the limit. */
const crossings = (page) =>
  page.locator("#error svg").evaluate((svg) => {
    const limit = svg.querySelector(".limit").getBoundingClientRect().top;
    return [...svg.querySelectorAll("rect")].map((bar) => bar.getBoundingClientRect().top < limit);
  });

test("a pass: the verdict, the errors under their limit, the experts, and then the ranks", async () => {
  const page = await opened("pass", (report) =>
    convert(MIXTRAL, fresh(), { to: "megatron-torch", tp: 2, pp: 2, dtype: "fp16", verify: true, report }),
  );
  expect(await page.locator("body > :first-child h1").textContent()).toBe("Verified.");
  expect(await page.locator("section").evaluateAll((all) => all.map(({ id }) => id).slice(0, 5))).toEqual([
    "error",
    "experts",
    "config",
    "checks",
    "ranks",
  ]);
  expect(await crossings(page)).toEqual([false, false, false, false]);
  const loads = await page.locator("#experts rect title").allTextContents();
  expect(loads).toHaveLength(16);
  expect(loads.slice(0, 4).reduce((sum, tip) => sum + Number(/(\d+) token/.exec(tip)[1]), 0)).toBe(2 * 128);
});

test("a failure: the layer at fault, and the config's difference", async () => {
  const expert = "model.layers.2.block_sparse_moe.experts";
  const faulty = variantOf("mixtral", { max_position_embeddings: 4096 }, (tensors) => {
    for (const part of ["w1", "w2", "w3"])
      swap(tensors, `${expert}.0.${part}.weight`, `${expert}.3.${part}.weight`);
  });
  const page = await opened("failure", (report) => verify(MIXTRAL, faulty, { report }));
  expect(await page.locator("header.failed h1").textContent()).toMatch(
    /^FAILED\. First divergence in layer 2.*experts permuted/,
  );
  expect(await crossings(page)).toEqual([false, false, true, false]);
  expect((await rowsOf(page, "config"))[0].slice(0, 2)).toEqual(["context", "reported"]);
});

test.each(["megatron", "megatron-torch"] as const)(
  "a dry run --to %s shows the layers, experts and bytes of each rank",
  async (to) => {
    const page = await opened(to, (report) =>
      convert(MIXTRAL, fresh(), { to, pp: 2, vpp: 2, ep: 2, dryRun: true, report }),
    );
    // In FP32: two layers of 7,872 values, a padded table of 4,096, and on the last stage a norm of 32.
    expect(await rowsOf(page, "ranks")).toEqual([
      ["mp_rank_00_000_000", "0, 2, embedding", "0–1", "79.4 kB"],
      ["mp_rank_00_000_001", "0, 2, embedding", "2–3", "79.4 kB"],
      ["mp_rank_00_001_000", "1, 3, head", "0–1", "79.5 kB"],
      ["mp_rank_00_001_001", "1, 3, head", "2–3", "79.5 kB"],
    ]);
  },
);

test("names from files stay text, and a job that fails leaves no earlier verdict", async () => {
  const name = '</p><img src="x.png"><script>document.title="run"</script>&amp;';
  const hostile = variantOf("llama", {}, (tensors) => {
    tensors[name] = tensors["model.norm.weight"];
  });
  const page = await opened("error", async (report) => {
    await verify(fixture("hf/llama"), fixture("hf/llama"), { report });
    await expect(verify(fixture("hf/llama"), hostile, { report })).rejects.toThrow();
  });
  expect(await page.locator("header.failed").textContent()).toContain(name);
  expect(await page.locator("img, script").count()).toBe(0);
  const notice = await opened("notice", (report) =>
    convert(variantOf("llama", { [name]: 1 }), fresh(), { to: "hf", report }),
  );
  expect(await notice.locator("#notices").textContent()).toContain(name);
  expect(await notice.locator("img, script").count()).toBe(0);
});
