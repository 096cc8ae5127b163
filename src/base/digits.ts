/** 1,234,567. `toLocaleString` would take a fifth of a small job's time to load its tables. */
export const withCommas = (count: number): string => String(count).replace(/\B(?=(\d{3})+$)/g, ",");
