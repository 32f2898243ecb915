/** A reason not to start, which needs no stack trace. */
export class StartFailure extends Error {}
