// The verdict as JUnit XML, for a CI server.
import { type Check, checksOf, verdictOf } from "../checks.js";
import { describeFigures } from "../figures.js";
import { layerName } from "../places.js";
import { type Style, titleOf, xml } from "./style.js";

const ELEMENTS = {
  passed: undefined,
  reported: undefined,
  failed: "failure",
  skipped: "skipped",
  error: "error",
};
type TestCase = Omit<Check, "status"> & { readonly status: keyof typeof ELEMENTS };

function junit(title: string, cases: readonly TestCase[]): string {
  const count = (status: TestCase["status"]): number => cases.filter((one) => one.status === status).length;
  const counts = `tests="${cases.length}" failures="${count("failed")}" errors="${count("error")}" skipped="${count("skipped")}"`;
  const lines = cases.map(({ name, status, summary, details }) => {
    const [element, text] = [ELEMENTS[status], [summary, ...details].map(xml).join("\n")];
    const body = element
      ? `<${element} message="${xml(summary)}">${text}</${element}>`
      : `<system-out>${text}</system-out>`;
    return `    <testcase classname="shardsmith.verify" name="${xml(name)}">${body}</testcase>`;
  });
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    `<testsuites ${counts}>`,
    `  <testsuite name="${xml(title)}" ${counts}>`,
    ...lines,
    "  </testsuite>",
    "</testsuites>",
    "",
  ].join("\n");
}

export const JUNIT: Style = {
  result({ verification: result }) {
    if (!result) return undefined;
    const checks = checksOf(result).map((check) =>
      check.name === result.firstDivergence?.check
        ? { ...check, details: [verdictOf(result), ...check.details] }
        : check,
    );
    const layers = (result.execution?.layers ?? []).map(
      (layer): TestCase => ({
        name: layerName(layer),
        status: layer.ok ? "passed" : "failed",
        summary: `${layer.op}: ${describeFigures(layer)}`,
        details: [],
      }),
    );
    return junit(titleOf(result), [...checks, ...layers]);
  },
  error(message) {
    const [summary = "", ...details] = message.split("\n");
    return junit("verify", [{ name: "verify", status: "error", summary, details }]);
  },
};
