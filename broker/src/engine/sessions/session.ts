import type { Warning } from "broker-client/protocol";
import type { Account } from "../../budget.ts";
import type { LimitsConfig, PoolMode } from "../../config/types.ts";
import { Fault, fault } from "../../errors.ts";
import type { Borrower, Lease, Refusal, Ticket } from "../../pool/types.ts";
import type { Backend } from "../../postgres/backend.ts";
import { type ClientMessage, endsBatch, isCopyMessage } from "../../postgres/client-messages.ts";
import { writeError, writeNotification, writeReady } from "../../postgres/client-replies.ts";
import { Frontend, TransactionStatus as Status } from "../../postgres/message-types.ts";
import { MessageWriter } from "../../postgres/message-writer.ts";
import type { Notification } from "../../postgres/server-messages.ts";
import { withoutLiterals } from "../../postgres/sql-lexer.ts";
import type { BackendLease } from "../backends/backend-lease.ts";
import type { BackendPool } from "../backends/backend-pool.ts";
import { failureOf } from "../backends/boundaries.ts";
import { MAX_UNREAD_NOTIFICATION_BYTES, subscriberTooSlow } from "../limits.ts";
import type { SharedListener } from "../listening/shared-listener.ts";
import { lookUpNames, type Names } from "../routing/given-names.ts";
import type { LoginContext } from "../routing/login-context.ts";
import type { StatementCatalog } from "../statements/catalog.ts";
import type { OpenTransaction, TransactionStatus } from "../status.ts";
import { ClientStatements } from "./client-statements.ts";
import { prepareGreeting } from "./greeting.ts";
import { Inbox } from "./inbox.ts";
import { PipelinedSelect, type SelectOwner } from "./pipelined-select.ts";
import { Relay } from "./relay.ts";
import { type ChannelListener, SessionChannels } from "./session-channels.ts";
import type { ClientLink } from "./session-context.ts";
import { SessionState } from "./session-state.ts";
import { type Signalled, Signals } from "./signals.ts";
import { wireError } from "./wire-error.ts";
import { answerAlone, isBookkeeping, opensTransaction, statementsIn } from "./without-backend.ts";

const MAX_REPLAYS = 25;
const CANCELLED = new Fault({
  code: "57014",
  message: "canceling statement due to user request",
  outcome: "not_run",
});
const NO_BLOCKS = new Fault({
  code: "0A000",
  message: "transaction blocks are not allowed in statement mode",
  outcome: "rolled_back",
});

/** What the transport knows about a client that has authenticated. */
export interface ClientOptions {
  readonly id: string;
  readonly transport: string;
  readonly link: ClientLink;
  /** Undefined takes the tenant's. */
  readonly mode: PoolMode | undefined;
  /** From the startup packet, with names in lower case. */
  readonly settings: ReadonlyMap<string, string>;
  readonly names: Names;
}

interface SessionOptions extends ClientOptions {
  readonly login: LoginContext;
  readonly listener: SharedListener;
  /** The login's sessions, by process id. */
  readonly peers: Map<number, Signalled>;
  readonly tenantMode: PoolMode;
  readonly statementsAccount: Account;
  /** Called before each backend is taken. Throws a Fault to refuse. */
  admit(): void;
  report(failure: unknown): Fault;
  countError(code: string): void;
}

/** A client that speaks the Postgres protocol. It borrows a backend for each transaction, or until it leaves. */
export class Session implements SelectOwner, OpenTransaction, ChannelListener {
  readonly id: string;
  readonly catalog: StatementCatalog;
  readonly countError: (code: string) => void;
  readonly mode: PoolMode;
  readonly state: SessionState;
  readonly statements: ClientStatements;
  readonly channels: SessionChannels;
  readonly signals: Signals;
  readonly out = new MessageWriter(1024);
  readonly lowPriority = false;
  long = false;
  flushes = 0;

  readonly #options: SessionOptions;
  readonly #login: LoginContext;
  readonly #pool: BackendPool;
  readonly #link: ClientLink;
  readonly #inbox = new Inbox();
  /** "busy" is for work of the broker's own, during which the client's messages wait. */
  #phase: "busy" | "open" | "queued" | "pipelined" | "closed" = "busy";
  /** Set while the first batch is one that could share a pipeline. */
  #select: PipelinedSelect | undefined;
  #sentBytes = 0;
  #relay: Relay | undefined;
  #ticket: Ticket | undefined;
  #askedAtMs = 0;
  #replays = 0;
  /** A batch was refused, and the rest of it is dropped. */
  #skipping = false;
  /** For an answer to a question of the broker's own, which the client's next request depends on. */
  #waiting = false;
  /** The database that the client named may be another one. */
  #unverified = false;
  #readsPrepared = false;
  readonly #notifications = new MessageWriter(0);
  #behind = false;
  #pumping = false;
  #retiring: Fault | undefined;

  constructor(options: SessionOptions) {
    this.id = options.id;
    this.catalog = options.login.catalog;
    this.countError = options.countError;
    this.mode = options.mode ?? options.tenantMode;
    const warn = (message: string): void => this.warn(message);
    this.state = new SessionState(options.settings, this.mode !== "session", this);
    this.signals = new Signals(this, options.peers, warn);
    this.statements = new ClientStatements(options.statementsAccount);
    this.channels = new SessionChannels(options.listener, this);
    this.#options = options;
    this.#login = options.login;
    this.#pool = options.login.router.route();
    this.#link = options.link;
  }

  get limits(): LimitsConfig {
    return this.#login.limits;
  }

  /** Finishes the startup, with `keyData` as its last message but one. Rejects with a Fault. */
  async greet(keyData: Buffer): Promise<void> {
    const { names } = this.#options;
    this.state.start((await this.#pool.serverParameters()).get("server_encoding"));
    const greeting = await prepareGreeting(
      this.#pool,
      this.state.toApply ?? [],
      names,
      this.#login.router.names,
    );
    if (this.#phase === "closed") return;
    this.#unverified = greeting.unverified;
    for (const { message, hint } of greeting.warnings) this.warn(message, hint);
    this.state.report(greeting.parameters, this.out);
    writeReady(this.out.bytes(keyData), Status.Idle);
    this.#phase = "open";
    this.pump();
  }

  /** Call `pump` after the last message of a read. */
  receive(message: ClientMessage): void {
    if (this.#phase !== "closed") this.#inbox.push(message);
  }

  pump(): void {
    // A pool may grant a backend before `acquire` returns.
    if (this.#pumping) return;
    this.#pumping = true;
    try {
      while (this.#phase === "open" && !this.#behind && this.#inbox.messages.length > 0 && this.#advance());
    } catch (error) {
      this.fatal(error);
    }
    this.#pumping = false;
    if (this.#retiring && this.#phase === "open" && !this.#relay?.inTransaction) this.fatal(this.#retiring);
    if (this.#phase === "closed") return;
    const keepingUp = this.flush();
    if (this.#phase === "open") {
      this.#relay?.deadlines.setStalled(!keepingUp && this.#relay.inTransaction);
      this.#relay?.send();
    }
    if (!this.#relay || this.#relay.betweenBatches) this.#inbox.answered();
    this.#link.holding(this.#inbox.heldBytes, this.#inbox.full);
  }

  flush(): boolean {
    if (this.out.length > 0) {
      this.flushes++;
      this.#sentBytes += this.out.length;
      if (!this.#link.write(this.out.take())) this.#behind = true;
    }
    return !this.#behind;
  }

  drained(): void {
    this.#behind = false;
    this.pump();
  }

  /** Resolves once the cancel has reached the server. */
  async cancel(): Promise<void> {
    const relay = this.#relay;
    if (this.#phase === "queued") {
      this.#ticket?.withdraw();
      this.#refuse(CANCELLED);
    } else if (this.#waiting && this.#phase === "open" && this.#inbox.firstRequest()) {
      this.#refuse(CANCELLED);
    } else if (this.#phase === "pipelined") {
      this.#select?.stop(CANCELLED);
    } else if (this.#phase === "open" && relay && !relay.betweenBatches) {
      relay.lease.backend.cancel();
      await relay.lease.backend.cancelling;
    }
  }

  /** Closes as soon as no transaction is open. */
  retire(reason: Fault): void {
    this.#retiring ??= reason;
    this.pump();
  }

  /** Like `fatal`, for a reason that does not know what became of the client's work. */
  stop(reason: unknown): void {
    const relay = this.#relay;
    const inDoubt = this.#phase === "pipelined" || (relay && (relay.running || this.#phase === "busy"));
    if (!(reason instanceof Fault)) this.fatal(reason);
    else if (inDoubt) this.fatal(reason.with({ outcome: "unknown" }));
    else this.fatal(relay?.inTransaction ? reason.with({ outcome: "rolled_back" }) : reason);
  }

  fatal(reason: unknown): void {
    if (this.#phase === "closed") return;
    writeError(this.out, "FATAL", wireError(this.#options.report(reason)));
    this.close();
  }

  close(): void {
    if (this.#phase === "closed") return;
    const inspecting = this.#phase === "busy";
    this.#phase = "closed";
    this.#ticket?.withdraw();
    this.channels.close();
    this.signals.close();
    this.statements.close();
    if (!inspecting) this.#release();
    this.flush();
    this.#link.close();
  }

  describe(): string {
    return `${this.#options.transport} client ${this.id} (${this.state.pin ?? `${this.mode} mode`})`;
  }

  granted(granted: Lease<Backend>): void {
    const lease = this.#pool.leaseOf(granted);
    this.#pool.observer.acquired(performance.now() - this.#askedAtMs);
    lease.needsDiscard = this.mode === "session";
    this.state.inherit(lease.backend.survey?.missing);
    this.#phase = "open";
    // Earlier answers go first, or they would count as this batch's and rule out its replay.
    this.flush();
    this.#sentBytes = 0;
    this.#relay = new Relay(this, this.#pool, lease, this.#replays > 0, this.#readsPrepared);
    this.#login.transactions.add(this);
    this.pump();
  }

  selectStarted(): void {
    this.#pool.observer.acquired(performance.now() - this.#askedAtMs);
    this.#phase = "pipelined";
  }

  selectAnswered(count: number, answer: Buffer): void {
    if (this.#phase === "closed") return;
    for (let left = count; left > 0; left--) this.#inbox.shift();
    writeReady(this.out.bytes(answer), Status.Idle);
    this.#phase = "open";
    this.pump();
  }

  selectUndone(refusal: Fault | undefined): void {
    if (this.#phase === "closed") return;
    this.#select = undefined;
    if (refusal) this.#refuse(refusal);
    else this.#enqueue(this, this.#askedAtMs);
  }

  refused(refusal: Refusal): void {
    this.#refuse(this.#pool.faultFor(refusal));
  }

  batchEnded(failed: boolean, elapsedMs: number): void {
    const relay = this.#relay as Relay;
    const { backend } = relay.lease;
    // A statement that turned out to change the session must keep taking this way, where that is noticed.
    if (failed || this.state.needsInspection) this.#select?.facts.history.failed();
    else this.#select?.facts.history.ran(elapsedMs, this.#sentBytes + this.out.length);
    this.#select = undefined;
    this.#replays = 0;
    this.statements.shedUnnamed(relay.forwarder.lastSql);
    this.signals.delivered = false;
    this.state.needsInspection ||= this.mode !== "session" && this.state.differsFrom(backend.parameters);
    if (backend.inTransaction && this.mode === "statement") {
      this.fatal(NO_BLOCKS);
    } else if (!backend.inTransaction && this.state.needsInspection) {
      void this.#inspect(relay, failed);
    } else {
      this.#writeReady(backend);
      if (backend.inTransaction || this.mode === "session" || this.state.pin) return;
      // The client's answer goes first. From here on, the backend's reads no longer reach this session.
      this.flush();
      this.probeAndRelease(this.#dropRelay() as BackendLease);
      this.pump();
    }
  }

  replay(messages: readonly ClientMessage[]): void {
    this.#release();
    this.#inbox.putBack(messages);
    if (++this.#replays > MAX_REPLAYS)
      this.fatal(fault("CONNECTION_LOST", "no backend would take the statement"));
    else this.#enqueue(this, this.#askedAtMs);
  }

  /** As in Postgres, a client hears none during a transaction. */
  notified(notification: Notification): void {
    if (
      this.#link.isBehindBy(MAX_UNREAD_NOTIFICATION_BYTES) ||
      this.#notifications.length > MAX_UNREAD_NOTIFICATION_BYTES
    ) {
      this.stop(subscriberTooSlow());
    } else if (this.#phase !== "closed") {
      const waits = this.#phase === "busy" || this.#relay?.inTransaction;
      if (
        this.state.toApply?.includes("client_encoding") &&
        /[^\0-\x7f]/.test(notification.channel + notification.payload)
      )
        this.warn("the next notification is in UTF8, not in client_encoding");
      writeNotification(waits ? this.#notifications : this.out, notification);
      if (!waits) this.flush();
    }
  }

  warn(message: string, hint?: string): void {
    writeError(this.out, "WARNING", { code: "01000", message, hint });
    if (!this.#relay && !this.#pumping && this.#phase === "open") this.flush();
  }

  /** Finds out whether the role or a setting has changed. The client's next request waits for that. */
  probeAndRelease(lease: BackendLease): void {
    this.#waiting = true;
    void lease
      .releaseAfter((pipeline, afresh) => this.state.writeProbe(pipeline, afresh))
      .then((answered) => {
        this.#waiting = false;
        if (answered) this.pump();
        else this.fatal(failureOf({ backend: lease.backend, error: undefined }, "not_run"));
      });
  }

  status(): TransactionStatus | undefined {
    const relay = this.#relay;
    if (!relay?.lease.backend.inTransaction) return undefined;
    return {
      id: this.id,
      login: this.#login.name,
      transport: this.#options.transport,
      backendPid: relay.lease.backend.pid,
      ageMs: Math.round(performance.now() - relay.deadlines.transactionStartMs),
      running: relay.running,
      lastSql: withoutLiterals(relay.forwarder.lastSql),
    };
  }

  /** Deals with the first waiting message, or returns false if it has to go on waiting. */
  #advance(): boolean {
    const [message, next] = this.#inbox.messages;
    if (message.type === Frontend.Terminate) {
      if (!this.#relay?.awaitsServer) this.close();
      return false;
    }
    if (this.#retiring && !this.#relay?.inTransaction && !this.#relay?.running) return false;
    if (this.#relay) {
      if (!this.#relay.take(message, next)) return false;
    } else if (this.#skipping) {
      this.#skipping = message.type !== Frontend.Sync;
      if (!this.#skipping) writeReady(this.out, Status.Idle);
    } else if (!isCopyMessage(message.type)) {
      return this.#startRequest();
    }
    this.#inbox.shift();
    return true;
  }

  #startRequest(): boolean {
    const request = this.#inbox.firstRequest();
    if (!request) {
      if (this.#inbox.messages.at(-1)?.type === Frontend.Terminate) this.close();
      return false;
    }
    const statements = statementsIn(this, request);
    for (const { message, effects } of statements)
      if (message.type !== Frontend.Parse) this.signals.willRun(message, effects);
    if (this.#unverified && !this.#waiting) this.#verifyDatabase();
    if (this.#waiting) return false;
    this.#readsPrepared = statements.some(({ effects }) => effects.readsPrepared);
    const sessionsAreTheNorm = this.#options.tenantMode === "session";
    this.long = this.mode === "session" ? !sessionsAreTheNorm : opensTransaction(statements);
    if (this.#needsNoBackend(request)) {
      this.#skipping = !answerAlone(this, this.#inbox, request.length);
      return true;
    }
    try {
      this.#options.admit();
    } catch (refusal) {
      this.#refuse(refusal as Fault);
      return true;
    }
    this.#askedAtMs = performance.now();
    this.#select = this.mode === "session" ? undefined : PipelinedSelect.of(this, this.#pool, request);
    this.#enqueue(this.#select ?? this, undefined);
    return true;
  }

  #enqueue(borrower: Borrower<Backend>, retryOfMs: number | undefined): void {
    this.#phase = "queued";
    this.#ticket = this.#pool.acquire(borrower, retryOfMs) ?? this.#ticket;
  }

  /**
   * A client may block on a bare Parse while other connections of its thread hold every backend, as
   * pgbench does. So when none is free the Parse is accepted unseen, and any error shows at first use.
   */
  #needsNoBackend(request: readonly ClientMessage[]): boolean {
    if (!request.every(isBookkeeping)) return false;
    if (!request.some(({ type }) => type === Frontend.Parse)) return true;
    return this.mode !== "session" && this.#pool.isBusyFor(this);
  }

  /** Fails the waiting request without a backend. */
  #refuse(reason: Fault): void {
    this.#phase = "open";
    // After a refused BEGIN, a script would go on and commit its statements one by one.
    if (
      opensTransaction(statementsIn(this, this.#inbox.firstRequest() ?? [])) ||
      reason.code === "SHUTTING_DOWN"
    ) {
      this.fatal(reason);
      return;
    }
    writeError(this.out, "ERROR", wireError(this.#options.report(reason)));
    const { type } = this.#inbox.messages[0];
    this.#skipping = !endsBatch(type);
    this.#inbox.shift();
    if (!this.#skipping) writeReady(this.out, Status.Idle);
    this.pump();
  }

  /** The client hears that the server is ready only once its LISTENs are in force on the shared listener. */
  async #inspect(relay: Relay, failed: boolean): Promise<void> {
    const { lease } = relay;
    const wasPinned = this.state.pin !== undefined;
    this.#phase = "busy";
    relay.deadlines.setStalled(false);
    try {
      await lease.backend.cancelling;
      const channels = await this.state.inspect(lease.backend, this.#pool.inspector, failed);
      if (this.mode !== "session") await this.channels.update(channels);
    } catch (error) {
      this.stop(error);
    }
    // Closing leaves the backend to this method, which was still using it.
    if (this.#phase !== "busy") {
      this.#release();
      return;
    }
    this.#phase = "open";
    const { pin } = this.state;
    // The quick reset is itself made of prepared statements, which PREPARE may have replaced.
    lease.needsDiscard ||= pin === "sql_prepare" || pin === "unreadable_state";
    if (pin && !wasPinned) {
      lease.markLong();
      this.#pool.observer.pinned(pin);
      this.#login.log.info({ login: this.#login.name, client: this.id, reason: pin }, "client pinned");
    }
    this.#writeReady(lease.backend);
    if (pin || this.mode === "session") relay.resume();
    else this.#release();
    this.pump();
  }

  #verifyDatabase(): void {
    this.#waiting = true;
    lookUpNames(this.#options.names, this.#login.router.names, this.#pool).then(
      (warnings: Warning[]) => {
        this.#waiting = this.#unverified = false;
        for (const { message, hint } of warnings) this.warn(message, hint);
        this.pump();
      },
      (reason: Fault) => {
        this.#waiting = false;
        if (reason.code === "3D000") this.fatal(reason);
        else if (this.#phase === "open" && this.#inbox.firstRequest()) this.#refuse(reason);
      },
    );
  }

  #writeReady(backend: Backend): void {
    if (!backend.inTransaction && this.#notifications.length > 0) this.out.bytes(this.#notifications.take());
    this.state.report(backend.parameters, this.out);
    writeReady(this.out, backend.status);
  }

  /** For a relay that is between transactions. The caller releases its backend. */
  #dropRelay(): BackendLease | undefined {
    const lease = this.#relay?.lease;
    if (lease) lease.backend.onNotification = undefined;
    this.#relay = undefined;
    this.#login.transactions.delete(this);
    return lease;
  }

  #release(): void {
    const relay = this.#relay;
    this.#dropRelay();
    relay?.end();
  }
}
