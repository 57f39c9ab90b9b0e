const { RUNS, CONTENDERS, SCALE } = process.env;

export const runCount = (usual) => Number(RUNS ?? usual);

export const isChosen = (contender) => !CONTENDERS || CONTENDERS.includes(contender);

/** A count or a size, shrunk by SCALE. Targets mean nothing at any size but the full one. */
export const scaled = (full) => Math.ceil(full * Number(SCALE ?? 1));
