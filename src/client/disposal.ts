// Some browsers lack this symbol. Compilers that turn `await using` into older code fall back on this same one.
(Symbol as { asyncDispose?: symbol }).asyncDispose ??= Symbol.for('Symbol.asyncDispose');
