/** The signatures and fixed sizes of the zip records that torch uses. */
export const LOCAL_HEADER = { signature: 0x04034b50, size: 30 } as const;
export const CENTRAL_HEADER = { signature: 0x02014b50, size: 46 } as const;
export const END = { signature: 0x06054b50, size: 22 } as const;
export const END64 = { signature: 0x06064b50, size: 56 } as const;
export const END64_LOCATOR = { signature: 0x07064b50, size: 20 } as const;

export const ZIP64_EXTRA_ID = 1;
/** In a 32-bit field: the real value is in a ZIP64 record. */
export const IN_ZIP64 = 0xffffffff;
