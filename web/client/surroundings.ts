export interface SurroundingsListener {
  onNewNetwork?: () => void;
  onVisibility?: (isHidden: boolean) => void;
}

/** Watches the network and the tab, where the platform has them. */
export class Surroundings {
  private isWatching = false;

  constructor(private readonly listener: SurroundingsListener) {}

  /** A client that nobody uses must leave no listener behind, or it could never be collected. */
  watch(isWanted: boolean): void {
    if (isWanted === this.isWatching) return;
    this.isWatching = isWanted;
    const method = isWanted ? "addEventListener" : "removeEventListener";
    const { onNewNetwork, onVisibility } = this.listener;
    if (onNewNetwork) globalThis[method]?.("online", onNewNetwork);
    if (!onVisibility) return;
    globalThis.document?.[method]("visibilitychange", this.noteVisibility);
    if (isWanted) this.noteVisibility();
  }

  private readonly noteVisibility = (): void => {
    this.listener.onVisibility?.(globalThis.document?.hidden ?? false);
  };
}
