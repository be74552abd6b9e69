/**
 * A function of the program's that an option may hold. It is compared like a method, so the program may declare narrower
 * parameters, as in `(error: Error) => …`.
 */
export type Hook<Parameters extends unknown[], Result> = { hook(...values: Parameters): Result }['hook'];
