import type { Instance } from "../cloud.ts";
import type { PoolMember } from "../pool-member.ts";
import { type CostLedger, IDLE, type Meter, type Shares } from "./ledger.ts";

/** After a longer gap in the charges, only a new listing shows whether an instance kept running. */
const LONGEST_GAP_MS = 30_000;
/** EC2 bills at least this much for each start. */
const MINIMUM_BILLED_MS = 60_000;

/** What is known about one instance at this moment. */
export interface Reading {
  readonly member: PoolMember;
  readonly instance: Instance;
  /** In US dollars an hour. */
  readonly price: number | undefined;
  readonly deadManTimeout: number;
  /** The share of its slots that have a build. */
  readonly load: number;
}

/** Whether the instance was running when it was last charged, and that was a while ago. */
export function isBehind({ state, until }: Meter, now: number): boolean {
  return state !== "off" && now - until > LONGEST_GAP_MS;
}

/** Brings an instance's charges up to date, and turns its meter on or off. */
export function applyReading(ledger: CostLedger, reading: Reading, now: number): void {
  const { member, instance } = reading;
  const state = billedState(reading);
  const meter = ledger.meters.get(instance.id) ?? addMeter(ledger, reading, now);
  if (meter.state === "off") {
    if (state === "off") meter.until = Math.max(meter.until, member.listedAt ?? 0);
    if (state === "off" || member.missingSince !== undefined) return;
    // EC2 sets the launch time anew whenever a stopped instance is started.
    meter.until = Math.max(meter.until, Math.min(instance.launchedAt, now));
    meter.price = reading.price ?? meter.price;
    meter.state = state;
  }

  const behind = isBehind(meter, now);
  if (state === "off" || (behind && member.missingSince !== undefined)) {
    const endedBy = member.stage.name === "gone" ? member.since : now;
    ledger.charge(meter, Math.min(endedBy, instance.endedAt ?? latestEnd(meter)), IDLE);
    if (meter.state === "running")
      ledger.charge(meter, Math.min(instance.launchedAt, now) + MINIMUM_BILLED_MS, IDLE);
    meter.state = "off";
  } else if (!behind || now - (member.listedAt ?? 0) <= LONGEST_GAP_MS) {
    ledger.charge(meter, now, behind ? IDLE : sharesOf(reading));
    meter.state = state;
    meter.price = reading.price ?? meter.price;
    meter.deadManTimeout = reading.deadManTimeout;
  }
}

/** Settles and removes the meter of an instance that no fleet has any more. */
export function removeMeter(ledger: CostLedger, meter: Meter, now: number): void {
  if (meter.state !== "off") ledger.charge(meter, Math.min(now, latestEnd(meter)), IDLE);
  ledger.meters.delete(meter.instance);
}

/** An instance that has already ended is charged only if EC2 says when that was. */
function addMeter(ledger: CostLedger, reading: Reading, now: number): Meter {
  const { member, instance, price, deadManTimeout } = reading;
  const meter: Meter = {
    instance: instance.id,
    pool: member.pool,
    state: instance.endedAt === undefined ? billedState(reading) : "pending",
    until: Math.min(instance.launchedAt, now),
    price,
    deadManTimeout,
  };
  ledger.meters.set(instance.id, meter);
  return meter;
}

function billedState({ member, instance: { state } }: Reading): Meter["state"] {
  return member.stage.name !== "gone" && (state === "pending" || state === "running")
    ? state
    : "off";
}

/** Heartbeats ended when the charges did, so the dead-man timer has fired by this time. */
function latestEnd({ until, deadManTimeout }: Meter): number {
  return until + (deadManTimeout || Number.POSITIVE_INFINITY);
}

function sharesOf({ member, load }: Reading): Shares {
  if (member.stage.name === "booting") return { boot: 1, building: 0, idle: 0 };
  return { boot: 0, building: load, idle: 1 - load };
}
