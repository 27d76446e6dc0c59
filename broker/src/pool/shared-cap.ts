/** A resource unused for this long may go to any pool with waiters. */
const COLD_AFTER_MS = 2000;
/** How long a pool with nothing waits for a larger pool's release before taking another pool's only resource. */
const PATIENCE_MS = 200;
/** Time alone can make a slot reclaimable, so a pool that is short of slots reports this often. */
export const CLAIM_INTERVAL_MS = 100;

/** A pool as the cap sees it. None of this calls a borrower, so it is safe while any pool is serving. */
export interface CapMember {
  /** Everything that occupies a slot, opening and closing included. */
  readonly size: number;
  readonly closing: number;
  readonly aboveMin: boolean;
  /** The last use of the idle resource that `surrender` would close. Undefined when it has none to spare. */
  readonly spareSince: number | undefined;
  now(): number;
  /** How many it would open right now for waiters. */
  slotsForWaiters(now: number): number;
  /** How many it would open right now for nobody in particular. */
  slotsForUpkeep(now: number): number;
  open(now: number): void;
  surrender(): void;
}

/** The cap's record of a member, as of its last report. */
interface Seat {
  readonly member: CapMember;
  size: number;
  /** Its slots without those closing, which are as good as free. */
  held: number;
  wanted: number;
  /** Lower goes first among equally needy pools. Renewed whenever a slot comes or goes: a round robin. */
  turn: number;
  turnSince: number;
  /** Scratch for `#firstUnserved`: the closing slots that will come its way. */
  promised: number;
}

/**
 * A limit on the resources of several pools together, shared max-min fairly. A capped pool never opens by
 * itself: the cap hands out each slot, so a pool that frees one has no head start on it.
 */
export class SharedCap {
  #max: number;
  #size = 0;
  #held = 0;
  /** Only pools that have or want a slot, so that dormant and closed ones cost nothing. */
  readonly #seats = new Map<CapMember, Seat>();
  readonly #claimants = new Set<Seat>();
  readonly #toppingUp = new Set<Seat>();
  #turns = 0;
  #changed = false;
  #balancing = false;
  #balancedAt = -Infinity;

  constructor(max: number) {
    this.#max = max;
  }

  resize(max: number): void {
    this.#max = max;
    const [member] = this.#seats.keys();
    if (member !== undefined) this.#balance(member.now());
  }

  /** Counts the member as it is now, since it may have freed a slot that it has not reported yet. */
  isFull(member: CapMember): boolean {
    return this.#size - (this.#seats.get(member)?.size ?? 0) + member.size >= this.#max;
  }

  /** Pools call this after every change. Returns whether the member is left short of slots for its waiters. */
  report(member: CapMember, now: number): boolean {
    const seat = this.#refresh(member, now);
    const reviewDue = this.#claimants.size > 0 && now - this.#balancedAt >= CLAIM_INTERVAL_MS / 2;
    if (this.#changed || reviewDue || this.#held > this.#max) this.#balance(now);
    return seat !== undefined && seat.wanted > 0;
  }

  leave(member: CapMember, now: number): void {
    const seat = this.#seats.get(member);
    if (seat === undefined) return;
    this.#size -= seat.size;
    this.#held -= seat.held;
    this.#seats.delete(member);
    this.#claimants.delete(seat);
    this.#toppingUp.delete(seat);
    this.#balance(now);
  }

  /** Whether the member must close the resource being released, instead of using it again. */
  wantsBack(member: CapMember, now: number): boolean {
    if (this.#claimants.size === 0 && this.#held <= this.#max) return false;
    const giver = this.#refresh(member, now);
    if (this.#held > this.#max) return true;
    const taker = this.#firstUnserved();
    if (giver === undefined || taker === undefined || taker === giver) return false;
    return giver.held > projected(taker) + 1 || this.#mayTakeAny(taker, now);
  }

  #refresh(member: CapMember, now: number): Seat | undefined {
    const size = member.size;
    const held = size - member.closing;
    const wanted = member.slotsForWaiters(now);
    const toppingUp = wanted === 0 && member.slotsForUpkeep(now) > 0;
    const dormant = size === 0 && wanted === 0 && !toppingUp;
    let seat = this.#seats.get(member);
    if (seat === undefined) {
      if (dormant) return undefined;
      seat = { member, size: 0, held: 0, wanted: 0, turn: 0, turnSince: now, promised: 0 };
      this.#seats.set(member, seat);
    }
    const same = seat.size === size && seat.held === held && seat.wanted === wanted;
    if (same && toppingUp === this.#toppingUp.has(seat)) return seat;

    if (seat.held !== held || seat.wanted === 0) {
      seat.turn = this.#turns++;
      seat.turnSince = now;
    }
    this.#size += size - seat.size;
    this.#held += held - seat.held;
    seat.size = size;
    seat.held = held;
    seat.wanted = wanted;
    setMembership(this.#claimants, seat, wanted > 0);
    setMembership(this.#toppingUp, seat, toppingUp);
    if (dormant) this.#seats.delete(member);
    this.#changed = true;
    return seat;
  }

  #balance(now: number): void {
    // An event handler may lead back here. The loop below then sees whatever it changed.
    if (this.#balancing) return;
    this.#balancing = true;
    try {
      let moved = true;
      while (moved) moved = this.#handOutOne(now) || this.#reclaimOne(now);
      this.#changed = false;
      this.#balancedAt = now;
    } finally {
      this.#balancing = false;
    }
  }

  #handOutOne(now: number): boolean {
    if (this.#size >= this.#max) return false;
    const seat = neediest(this.#claimants.size > 0 ? this.#claimants : this.#toppingUp);
    if (seat === undefined) return false;
    const { member } = seat;
    // The seat is out of date while its pool is in the middle of a callback, so ask the pool itself.
    const wanted = seat.wanted > 0 ? member.slotsForWaiters(now) : member.slotsForUpkeep(now);
    if (wanted > 0) member.open(now);
    this.#refresh(member, now);
    return true;
  }

  #reclaimOne(now: number): boolean {
    const giver = this.#held > this.#max ? this.#largestWithSpare() : this.#giverForWaiters(now);
    if (giver === undefined) return false;
    giver.member.surrender();
    // The eviction's handler may have moved the pool to another cap.
    if (this.#seats.has(giver.member)) this.#refresh(giver.member, now);
    return true;
  }

  #giverForWaiters(now: number): Seat | undefined {
    const taker = this.#firstUnserved();
    if (taker === undefined) return undefined;
    const largest = this.#largestWithSpare();
    if (largest === undefined || largest.held > projected(taker) + 1) return largest;
    for (const seat of this.#seats.values()) {
      const { spareSince, aboveMin } = seat.member;
      if (aboveMin && spareSince !== undefined && now - spareSince > COLD_AFTER_MS) return seat;
    }
    return this.#mayTakeAny(taker, now) ? largest : undefined;
  }

  /** Of equally large ones, the one whose spare resource has been unused the longest. */
  #largestWithSpare(): Seat | undefined {
    let best: Seat | undefined;
    let bestSince = Infinity;
    for (const seat of this.#seats.values()) {
      const since = seat.member.spareSince;
      if (since === undefined) continue;
      if (best === undefined || seat.held > best.held || (seat.held === best.held && since < bestSince)) {
        best = seat;
        bestSince = since;
      }
    }
    return best;
  }

  /**
   * A pool with nothing may take from anyone. It first gives larger pools a moment to release: otherwise two
   * quiet pools would pass one slot back and forth for ever, while a flooding pool kept all the rest.
   */
  #mayTakeAny(taker: Seat, now: number): boolean {
    if (projected(taker) > 0) return false;
    if (now - taker.turnSince >= PATIENCE_MS) return true;
    for (const seat of this.#seats.values()) if (seat.held > 1) return false;
    return true;
  }

  /** The neediest claimant once the slots now closing are handed out, so that no need is reclaimed for twice. */
  #firstUnserved(): Seat | undefined {
    for (const seat of this.#claimants) seat.promised = 0;
    for (let incoming = this.#max - this.#held; ; incoming--) {
      let first: Seat | undefined;
      for (const seat of this.#claimants) {
        if (seat.promised >= seat.wanted) continue;
        if (first === undefined || comesFirst(seat, projected(seat), first, projected(first))) first = seat;
      }
      if (first === undefined || incoming <= 0) return first;
      first.promised++;
    }
  }
}

function projected(seat: Seat): number {
  return seat.held + seat.promised;
}

function comesFirst(seat: Seat, slots: number, other: Seat, otherSlots: number): boolean {
  return slots === otherSlots ? seat.turn < other.turn : slots < otherSlots;
}

function neediest(seats: Set<Seat>): Seat | undefined {
  let first: Seat | undefined;
  for (const seat of seats) {
    if (first === undefined || comesFirst(seat, seat.held, first, first.held)) first = seat;
  }
  return first;
}

function setMembership(seats: Set<Seat>, seat: Seat, included: boolean): void {
  if (included) seats.add(seat);
  else seats.delete(seat);
}
