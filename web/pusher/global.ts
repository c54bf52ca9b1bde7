import { follow, resumable } from "./resumable";

// `follow` is too common a name for a global of its own.
Object.assign(globalThis, { resumable: Object.assign(resumable, { follow }) });
