import { run } from './run.js';

/** Takes steps and fields out of a story for as long as it still breaks the same rule. */
export async function shrink(story, rule) {
  let best = JSON.parse(JSON.stringify(story));
  const adopt = async (candidate) => {
    const stillFails = (await run(candidate)).violation?.rule === rule;
    if (stillFails) best = candidate;
    return stillFails;
  };

  for (let before; before !== best;) {
    before = best;
    for (let span = Math.max(1, best.steps.length >> 1); span >= 1; span >>= 1) {
      for (let at = best.steps.length - span; at >= 0; at -= span) {
        await adopt({ ...best, steps: best.steps.toSpliced(at, span) });
      }
    }
    for (const path of fieldPaths(best)) {
      const candidate = without(best, path);
      if (candidate) await adopt(candidate);
    }
  }
  return best;
}

function fieldPaths(value, path = []) {
  if (typeof value !== 'object') return [];
  return Object.entries(value).flatMap(([key, inner]) => {
    const isOptional = path.length > 0 && !Array.isArray(value) && key !== 'do';
    return [...(isOptional ? [[...path, key]] : []), ...fieldPaths(inner, [...path, key])];
  });
}

function without(story, path) {
  const copy = structuredClone(story);
  const owner = path.slice(0, -1).reduce((value, key) => value?.[key], copy);
  return owner && delete owner[path.at(-1)] ? copy : undefined;
}
