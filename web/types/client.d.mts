export { Parkd as default } from "./source/client/client.js";
export type {
  Channel,
  ClientError,
  EventDetails,
  HeldChannel,
  HoldOptions,
  Load,
  Member,
  Options,
  SubscribeOptions,
} from "./source/client/client.js";
