// The syntax of a mapping file. docs/mappings.md explains it.
import { z } from "zod";
import { FLOAT_TYPES } from "../base/dtype.js";
import { messageOf } from "../base/errors.js";
import { suggestion } from "../base/text.js";
import { SPEC_FIELDS } from "../model/fields.js";
import { ROLES, scopeOf } from "../model/roles.js";
import { compileExpression } from "./expression.js";

const oneOf = <T extends string>(noun: string, names: T[]) =>
  z.enum(names, {
    error: ({ input }) => `${String(input)} is not a ${noun}.${suggestion(String(input), names)}`,
  });

const field = oneOf("field of the spec", SPEC_FIELDS);
const role = oneOf("role", ROLES);
const scalar = z.union([z.string(), z.number(), z.boolean(), z.null()]);
const names = z.array(z.string());
const byName = <T extends z.ZodType>(value: T) => z.record(z.string(), value).optional();

const expression = scalar.superRefine((source, context) => {
  try {
    compileExpression(source);
  } catch (error) {
    context.addIssue({ code: "custom", message: messageOf(error) });
  }
});

/** Lets a string stand for the object that `expand` makes of it. */
const withShorthand = <T extends z.ZodType>(expand: (text: string) => unknown, full: T) =>
  z.preprocess((value) => (typeof value === "string" ? expand(value) : value), full);

const keyRule = withShorthand(
  (name) => ({ field: name }),
  z.strictObject({ field, values: z.record(z.string(), scalar).optional() }),
);

const tensorRule = withShorthand(
  (name) => ({ parts: [name] }),
  z.strictObject({
    parts: z
      .array(role)
      .min(1)
      .refine(
        (parts) => new Set(parts.map(scopeOf)).size <= 1,
        "Parts must all be of a model, a layer or an expert.",
      ),
    parameter: z.enum(["weight", "bias"]).optional(),
    groups: expression.optional(),
    interleave: z.boolean().optional(),
    pad: expression.optional(),
    least_rows: expression.optional(),
    split: z
      .strictObject({
        axis: z.enum(["out", "in"]),
        over: z.enum(["tp", "etp"]),
        each_part: z.boolean().optional(),
      })
      .optional(),
    transpose: z.boolean().optional(),
    flat: z.array(expression).optional(),
    dtype: z.enum(FLOAT_TYPES).optional(),
    when: expression.optional(),
    only: expression.optional(),
  }),
);

const tensorRules = z.preprocess((value) => (Array.isArray(value) ? value : [value]), z.array(tensorRule));

export const mappingSchema = z.strictObject({
  version: z.literal(1, "This release reads mapping files of version 1.").optional(),
  extends: z.string().optional(),
  model_type: z.string().optional(),
  architecture: z.string().optional(),
  title: z.string().optional(),
  classes: names.optional(),
  constants: byName(scalar),
  spec: z.partialRecord(field, scalar).optional(),
  config: z
    .strictObject({
      keys: byName(keyRule),
      read: z.partialRecord(field, expression).optional(),
      write: byName(expression),
      aliases: byName(names),
      defaults: byName(z.union([scalar, z.record(z.string(), scalar)])),
      rewrite: names.optional(),
      unset: names.optional(),
      require: byName(expression),
      inert: names.optional(),
      limits: byName(expression),
      notices: byName(expression),
      deviations: byName(z.strictObject({ when: expression, fields: z.array(field).min(1) })),
    })
    .optional(),
  prefix: z.string().optional(),
  mtp_names: z.strictObject({ replace: z.string(), with: z.record(z.string(), expression) }).optional(),
  tensors: byName(tensorRules),
  markers: byName(z.strictObject({ beside: role, when: expression.optional() })),
  leave_out: byName(z.string()),
  flags: z.array(z.union([z.string(), z.record(z.string(), expression)])).optional(),
});

export type MappingDocument = z.infer<typeof mappingSchema>;
