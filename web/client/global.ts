// One plain script serves script tags, workers, `require` and bundlers.
import { Parkd } from "./client";

Object.assign(globalThis, { Parkd: Object.assign(Parkd, { default: Parkd }) });
