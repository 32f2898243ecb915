/** HS256 needs a key of at least 256 bits (RFC 7518, section 3.2). */
export const MIN_SECRET_LENGTH = 32;
