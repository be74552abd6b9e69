// In the browser build, this name means the Buffer of src/browser.
exports.Buffer = Buffer;
