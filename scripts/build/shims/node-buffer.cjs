// An ES module bundle has no require() to load `buffer` with.
exports.Buffer = Buffer;
