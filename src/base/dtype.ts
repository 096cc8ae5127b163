/** The types that weights are converted among. */
export const FLOAT_TYPES = ["fp32", "bf16", "fp16"] as const;
export type FloatType = (typeof FLOAT_TYPES)[number];

/** Every element type that a container may hold: its size, and what each container calls it. */
export const DTYPES = {
  fp32: { bits: 32, safetensors: "F32", torch: "float32", storage: "FloatStorage" },
  bf16: { bits: 16, safetensors: "BF16", torch: "bfloat16", storage: "BFloat16Storage" },
  fp16: { bits: 16, safetensors: "F16", torch: "float16", storage: "HalfStorage" },
  fp64: { bits: 64, safetensors: "F64", torch: "float64", storage: "DoubleStorage" },
  fp8_e4m3: { bits: 8, safetensors: "F8_E4M3", torch: "float8_e4m3fn", storage: null },
  fp8_e5m2: { bits: 8, safetensors: "F8_E5M2", torch: "float8_e5m2", storage: null },
  fp8_e8m0: { bits: 8, safetensors: "F8_E8M0", torch: "float8_e8m0fnu", storage: null },
  fp4: { bits: 4, safetensors: "F4", torch: null, storage: null },
  int4: { bits: 4, safetensors: null, torch: null, storage: null },
  complex64: { bits: 64, safetensors: "C64", torch: "complex64", storage: "ComplexFloatStorage" },
  int64: { bits: 64, safetensors: "I64", torch: "int64", storage: "LongStorage" },
  int32: { bits: 32, safetensors: "I32", torch: "int32", storage: "IntStorage" },
  int16: { bits: 16, safetensors: "I16", torch: "int16", storage: "ShortStorage" },
  int8: { bits: 8, safetensors: "I8", torch: "int8", storage: "CharStorage" },
  uint64: { bits: 64, safetensors: "U64", torch: "uint64", storage: null },
  uint32: { bits: 32, safetensors: "U32", torch: "uint32", storage: null },
  uint16: { bits: 16, safetensors: "U16", torch: "uint16", storage: null },
  uint8: { bits: 8, safetensors: "U8", torch: "uint8", storage: "ByteStorage" },
  bool: { bits: 8, safetensors: "BOOL", torch: "bool", storage: "BoolStorage" },
} as const;
export type DType = keyof typeof DTYPES;

const ALL_TYPES = Object.keys(DTYPES) as DType[];

export function dtypeNamed(vocabulary: "safetensors" | "torch" | "storage", name: string): DType | undefined {
  return ALL_TYPES.find((dtype) => DTYPES[dtype][vocabulary] === name);
}

export function isFloatType(dtype: string): dtype is FloatType {
  return FLOAT_TYPES.some((candidate) => candidate === dtype);
}

export function byteSize(dtype: DType, elements: number): number {
  return (DTYPES[dtype].bits / 8) * elements;
}

/** The value of an FP16 bit pattern. */
export function fromHalf(bits: number): number {
  const [exponent, fraction] = [(bits >> 10) & 31, bits & 1023];
  const finite = exponent === 0 ? fraction / 2 ** 24 : ((1024 + fraction) * (1 << exponent)) / 2 ** 25;
  const magnitude = exponent < 31 ? finite : fraction === 0 ? Infinity : Number.NaN;
  return bits & 0x8000 ? -magnitude : magnitude;
}
