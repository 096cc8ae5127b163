// Every instruction set of this CPU, and the CUDA source under the CPU shim.
import { afterEach, describe, expect, test, vi } from "vitest";
import { Session } from "../src/addon/session.js";
import { generate, verify } from "../src/index.js";
import { DEVICES, SHIM } from "./support/devices.js";
import { fixture } from "./support/files.js";
import { cli, converted } from "./support/run.js";
import { FAMILIES, logitsOf, NEWER_FAMILIES, rejected } from "./support/verify.js";

const LLAMA = fixture("hf/llama");
const use = (env: object) => Object.entries(env).map(([name, value]) => vi.stubEnv(name, value));
afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

describe.each(DEVICES)("$name", ({ name, device, env }) => {
  // The scalar set is the double-precision reference itself.
  if (name !== "scalar") {
    test("passes the table of operations", () => {
      use(env);
      const results = new Session({ cuda: device === "cuda", threads: 3, holdBytes: 1 << 20 }).selfTest();
      expect(results.length).toBeGreaterThan(30);
      expect(results.filter(({ passed }) => !passed)).toEqual([]);
    });
  }

  test.each([...FAMILIES, ...NEWER_FAMILIES])("runs %s", async (family) => {
    use(env);
    const result = await verify(fixture(`hf/${family}`), undefined, { reference: logitsOf(family), device });
    expect([result.ok, result.device]).toEqual([true, { kind: device, name }]);
  });

  test("verifies experts on several ranks, in 16 bits", async () => {
    use(env);
    const options = { to: "megatron-torch", tp: 2, ep: 2, dtype: "fp16", verify: true, device };
    expect((await converted(fixture("hf/qwen3_moe"), options)).verification).toMatchObject({
      ok: true,
      device: { name },
    });
  });

  test("generates what the fastest set does", async () => {
    const options = { prompt: "the model", maxNewTokens: 8 };
    const { tokens } = await generate(LLAMA, { ...options, device: "cpu" });
    use(env);
    expect((await generate(LLAMA, { ...options, device })).tokens).toEqual(tokens);
  });
});

test("the figures do not depend on the threads", async () => {
  const run = (threads: number) =>
    verify(fixture("hf/mixtral"), fixture("hf/mixtral_fused"), {
      threads,
      reference: logitsOf("mixtral"),
      device: "cpu",
    });
  expect(await run(5)).toEqual(await run(1));
});

test("a GPU that fails the self-test is not used", async () => {
  use(SHIM);
  const options = { reference: logitsOf("llama") };
  expect((await verify(LLAMA, undefined, options)).device.kind).toBe("cuda");
  vi.spyOn(Session.prototype, "selfTest").mockReturnValue([{ name: "RoPE", error: 1, passed: false }]);
  expect(await verify(LLAMA, undefined, options)).toMatchObject({
    device: { kind: "cpu" },
    notices: [expect.stringContaining('failed the self-test, on "RoPE"')],
  });
  await rejected("device", verify(LLAMA, undefined, { ...options, device: "cuda" }));
});

test("without a GPU, auto takes the CPU in silence and cuda gives status 2", () => {
  const run = (device: string) =>
    cli(["verify", LLAMA, LLAMA, "--device", device], { CUDA_VISIBLE_DEVICES: "" });
  expect(run("auto")).toMatchObject({ status: 0, stderr: "", stdout: expect.stringContaining("on cpu") });
  expect(run("cuda")).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringMatching(/^error: No CUDA device can be used: /),
  });
});

test("a step that would leave its arrays is refused when it is recorded", () => {
  const { steps } = new Session({ cuda: false, threads: 1 });
  const [a, b] = [steps.buffer(12), steps.buffer(8)];
  for (const record of [
    () => steps.add(a, b),
    () => steps.copy(a, 0, 4, b, 0, 4, 3, 4),
    () => steps.attend(a, b, b, Uint32Array.of(0, 3), 1, 4, 1, 4, undefined),
    () => steps.attend(a, b, b, Uint32Array.of(0, 2), 1, 4, 1, 5, undefined),
    () => steps.attend(a, b, b, Uint32Array.of(0, 2), 1, 4, 1, 4, b),
    () => steps.activate(a, a, 0, -1, 0),
    () => steps.scale(a, 1, b),
    () => steps.repeat(a, 5, 2),
    () => steps.repeat(a, 4, 0),
    () => steps.repeat(a, 4, 2 ** 52),
    () => steps.route(a, 4, 5, false, undefined, false, undefined, 1, 1, 1, 1),
    () => steps.route(a, 4, 1, false, undefined, true, b, 1, 1, 1, 1),
    () => steps.route(a, 4, 1, false, undefined, true, undefined, 3, 1, 1, 1),
    () => steps.route(a, 4, 3, false, undefined, true, undefined, 2, 1, 1, 1),
    () => steps.route(a, 4, 1, false, undefined, true, undefined, 2, 3, 1, 1),
    () => steps.route(a, 4, 1, false, undefined, true, undefined, 2, 1, 3, 1),
    () => steps.add(a, 99),
  ]) {
    expect(record).toThrow("invalid step");
  }
});
