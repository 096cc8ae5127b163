import { expect, test } from "vitest";
import { convert, generate, verify } from "../src/index.js";
import { fixture, fresh } from "./support/files.js";
import { command } from "./support/terminal.js";

const LLAMA = fixture("hf/llama");
const ACTIVITIES = ["planning", "reading", "computing", "writing", "flushing"];

test.each([
  ["convert", (profile) => convert(LLAMA, fresh(), { to: "megatron", profile }), []],
  [
    "a dry run",
    (profile) => convert(LLAMA, fresh(), { to: "hf", dryRun: true, profile }),
    ACTIVITIES.slice(1),
  ],
  ["verify", (profile) => verify(LLAMA, LLAMA, { profile }), ["writing", "flushing"]],
  [
    "generate",
    (profile) => generate(LLAMA, { prompt: "the", maxNewTokens: 2, profile }),
    ["writing", "flushing"],
  ],
])("the profile of %s has just what it does, and adds up", async (_, job, idle) => {
  expect(await job(false)).not.toHaveProperty("profile");
  const { profile } = await job(true);
  const times = ACTIVITIES.map((activity) => profile[activity]);
  expect(ACTIVITIES.filter((activity) => profile[activity] === 0)).toEqual(idle);
  expect(times.reduce((sum, time) => sum + time)).toBeCloseTo(profile.seconds, 6);
  expect(profile[profile.bottleneck]).toBe(Math.max(...times));
});

test("the command names the bottleneck on stderr", async () => {
  const { stderr } = await command("convert", LLAMA, fresh(), "--to", "hf", "--dry-run", "--profile");
  expect(stderr).toContain("The bottleneck is planning.");
});
