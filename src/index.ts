// The public API. Whatever is exported here is kept for good.
export { type ErrorCode, ShardsmithError } from "./base/errors.js";
export type { Progress } from "./base/progress.js";
export { families, type Inspection, inspect } from "./convert/inspect.js";
export type { InspectOptions, TensorOptions } from "./convert/options.js";
export { type Tensor, tensors } from "./convert/tensors.js";
export { type ConvertResult, convert } from "./verify/convert.js";
export { type Generation, generate } from "./verify/generate.js";
export type { ConvertOptions, GenerateOptions, VerifyOptions } from "./verify/options.js";
export type { LoneVerification, Verification } from "./verify/result.js";
export { verify } from "./verify/verify.js";
