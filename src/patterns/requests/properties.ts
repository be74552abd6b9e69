/** The user properties that `respond()` gives to its replies. */

/** Marks an error, and holds its message. `request()` knows it too. */
export const ERROR_PROPERTY = 'holdfast-error';
/** A random name for the responder. Without it, a reply that is sent twice would look like those of two devices that agree. */
export const RESPONDER_PROPERTY = 'holdfast-responder';
