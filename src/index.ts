// The public API. Whatever is exported here is kept for good.
export { type ErrorCode, ShardsmithError } from "./base/errors.js";
export type { Progress } from "./base/progress.js";
export { type ConvertResult, convert } from "./convert/convert.js";
export { families, type Inspection, inspect } from "./convert/inspect.js";
export type { ConvertOptions, InspectOptions, TensorOptions } from "./convert/options.js";
export { type Tensor, tensors } from "./convert/tensors.js";
