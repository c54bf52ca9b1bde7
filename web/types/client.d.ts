// In CommonJS the module is the class itself, which the compiler cannot derive from the sources.
import {
  Channel,
  Parkd as Client,
  ClientError,
  EventDetails,
  HeldChannel,
  HoldOptions,
  Load,
  Member,
  Options,
  SubscribeOptions,
} from "./source/client/client";

declare class Parkd extends Client {}

declare namespace Parkd {
  export { Parkd as default };
  export type { Channel, ClientError, EventDetails, HeldChannel, HoldOptions, Load, Member, Options, SubscribeOptions };
}

export = Parkd;
