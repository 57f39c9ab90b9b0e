import { type Needs, sshAddress } from "../../machines/index.ts";
import type { Status } from "../../metrics/index.ts";
import type { PoolReport } from "../../provisioner/index.ts";
import {
  type Demand,
  distinctSeats,
  type HistoryEntry,
  type HistoryFilter,
  type Input,
  type WhyReport,
  why,
} from "../../scheduler/index.ts";
import type { Parts } from "./parts.ts";

/** What commands can ask of a scheduler. */
export interface Requests {
  status(nothing: null): Status;
  /** With demand to add to what there is. */
  plan(supposed: readonly Demand[]): PoolReport[];
  why(build: { needs: Needs; inputs: readonly Input[]; builders?: string }): WhyReport;
  builds(filter: HistoryFilter): Promise<HistoryEntry[]>;
  /** Returns the URIs that `machine` stands for. */
  drain(change: { machine: string; drained: boolean; force: boolean }): Promise<string[]>;
}

export function requestsOf(parts: Parts): Requests {
  const { scheduler, backend, recorder } = parts;
  return {
    status() {
      parts.roster();
      return parts.status(0);
    },

    plan: (supposed) => parts.pools(supposed),

    why({ needs, inputs, builders }) {
      const listed = new Set(parts.roster(builders).seats.map(({ machine }) => machine.uri));
      // Seats that hooks have used know more of a machine's health and holdings.
      const seats = scheduler.farm.seats().filter(({ machine }) => builders === undefined || listed.has(machine.uri));
      return why(distinctSeats(seats, needs), scheduler.pools, needs, inputs);
    },

    builds: (filter) => recorder.search(filter),

    async drain({ machine, drained, force }) {
      const uris = force ? [machine] : await resolveMachine(parts, machine);
      for (const uri of uris) await backend.setDrained(uri, drained);
      await parts.loadDrains();
      return uris;
    },
  };
}

/** A machine may be named by its URI, with or without scheme and parameters, by its host, or by its instance id. */
async function resolveMachine(parts: Parts, name: string): Promise<string[]> {
  parts.roster();
  const seats = parts.scheduler.farm.seats();
  const known = [...new Set([...seats.map(({ machine }) => machine.uri), ...(await parts.backend.drained())])];
  if (known.includes(name)) return [name];
  const aliases = (uri: string): (string | undefined)[] => {
    const bare = uri.replace(/\?.*/s, "");
    const address = seats.find(({ machine }) => machine.uri === uri)?.machine.address;
    return [bare, bare.replace(/^.*:\/\//, ""), bare.replace(/^.*[/@]/, ""), address && sshAddress(address)?.host];
  };
  const matching = known.filter((uri) => aliases(uri).includes(name));
  if (matching.length > 0) return matching;
  const hint = known.length > 0 ? `These are:\n  ${known.slice(0, 20).join("\n  ")}` : "None is known yet.";
  throw new Error(`no machine is called ${JSON.stringify(name)}. ${hint}`);
}
