/** The `PairingCode` object: the room behind one code, until it is redeemed or expires. */
import { createDurable } from "itty-durable/itty-durable.js";
import { covers } from "../../protocol/names.ts";

export interface Invitation {
  v: 1;
  room: string;
  expires: number;
}

/** What we use of itty-durable's class, whose own types say little. */
type Base = new (
  state: DurableObjectState,
  env: object,
) => {
  fetch(request: Request): Promise<Response>;
  persist(): Promise<void>;
  destroy(): Promise<void>;
  setAlarm(time: number): Promise<void>;
};

const IttyDurable: Base = createDurable({
  // Its own answer to a failure would hide the cause from the Worker's log.
  onError(error: unknown) {
    throw error;
  },
});

/** itty-durable loads the fields before a call, and each method decides before its first `await`. */
export class PairingCode extends IttyDurable {
  invitation: Invitation | null = null;

  constructor(state: DurableObjectState) {
    // It needs no variable, and itty-durable would copy them all onto the state.
    super(state, {});
  }

  /** False if the code is in use. */
  async create(invitation: Invitation): Promise<boolean> {
    // One that has expired is still here only if its alarm was lost.
    if (this.invitation && this.invitation.expires > Date.now()) return false;
    this.invitation = invitation;
    await Promise.all([this.persist(), this.setAlarm(invitation.expires)]);
    return true;
  }

  /** `scope` is the token's `room`. A token for other rooms neither learns this one nor uses it up. */
  async redeem(scope: string | string[]): Promise<Invitation | null> {
    const { invitation } = this;
    if (!invitation || !covers(scope, invitation.room)) return null;
    await this.alarm();
    return invitation.expires > Date.now() ? invitation : null;
  }

  async alarm(): Promise<void> {
    this.invitation = null;
    await this.destroy();
  }
}
