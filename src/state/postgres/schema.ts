import type { ClientBase } from "pg";
import { ADDED_COLUMNS, GRAPH_COLUMNS } from "../history-sql.ts";

/**
 * The first halves of two-part advisory locks. Slots use the one-part kind, which cannot collide
 * with these.
 */
export const Lock = { Migration: 0x64726f00, Lead: 0x64726f01, Presence: 0x64726f02 } as const;

/**
 * `drover.version` holds how many of these the database has had. Add to the end, and never edit
 * one.
 */
const MIGRATIONS = [
  `create table drover.builds (
     id bigint generated always as identity primary key, drv_path text not null,
     system text not null, client text not null, machine text, attempts integer not null,
     result text not null, message text not null, finished_at bigint not null,
     queue_seconds float8 not null, upload_seconds float8 not null,
     build_seconds float8 not null, download_seconds float8 not null,
     unique (finished_at, drv_path, queue_seconds)
   );
   create table drover.drains (machine text primary key);
   create table drover.documents (
     name text primary key, version bigint not null, value json not null
   );
   create table drover.uses (machine text primary key, builds integer not null);
   create unlogged table drover.schedulers (pid integer primary key, activity json not null);

   -- A slot is a session's advisory lock, so it costs no write and ends with its holder.
   create function drover.trade(trades jsonb, serial bigint) returns jsonb language plpgsql as $$
   declare
     t record; slot bigint; got bigint[]; wanted integer; added integer; used integer;
     results jsonb := '[]';
   begin
     for t in select * from jsonb_to_recordset(trades) as (
       machine text, free bigint[], keep bigint[], load integer, retake integer, take integer,
       "maxJobs" bigint, "maxBuilds" integer
     ) loop
       perform pg_advisory_unlock(hashtextextended(t.machine, freed)) from unnest(t.free) freed;
       wanted := t.retake + t.take;
       if t."maxBuilds" is not null and t.take > 0 then
         insert into drover.uses values (t.machine, 0)
           on conflict (machine) do update set builds = uses.builds returning builds into used;
         wanted := t.retake + greatest(0, least(t.take, t."maxBuilds" - used));
       end if;
       got := '{}';
       slot := 0;
       while slot < t."maxJobs" and cardinality(got) < wanted loop
         -- A session may take its own lock twice, so the slots that it keeps must not be tried.
         if slot <> all (t.keep) then
           if pg_try_advisory_lock(hashtextextended(t.machine, slot)) then
             got := got || slot;
           end if;
         end if;
         slot := slot + 1;
       end loop;
       added := greatest(0, cardinality(got) - t.retake);
       if t."maxBuilds" is not null and added > 0 then
         update drover.uses set builds = builds + added where machine = t.machine;
       end if;
       if added > 0 or cardinality(t.free) > 0 then
         perform pg_notify(
           'drover_load', json_build_array(serial, t.machine, t.load + added)::text
         );
       end if;
       results := results || jsonb_build_array(got);
     end loop;
     return results;
   end $$`,
];

/** Safe to run from several schedulers at once. */
export async function migrate(client: ClientBase): Promise<void> {
  await client.query(`begin; select pg_advisory_xact_lock(${Lock.Migration}, 0)`);
  const { rows } = await client.query(
    "select to_regnamespace('drover') is not null as has_schema, " +
      "to_regclass('drover.version') is not null as has_version",
  );
  // "create schema if not exists" would need CREATE on the database even where the schema exists.
  if (!rows[0].has_schema) await createSchema(client);
  if (!rows[0].has_version)
    await client.query("create table drover.version as select 0 as version");
  const version: number = (await client.query("select version from drover.version")).rows[0]
    .version;
  if (version > MIGRATIONS.length)
    throw new Error("its tables were made by a later version of Drover");
  for (const migration of MIGRATIONS.slice(version))
    await client.query(`${migration}; update drover.version set version = version + 1`);
  await addColumns(client);
  const graphs = await client.query("select to_regclass('drover.graphs') as name");
  const id = "id bigint generated always as identity primary key";
  if (!graphs.rows[0].name)
    await client.query(`create table drover.graphs (${id}, ${GRAPH_COLUMNS})`);
  await client.query("commit");
}

async function addColumns(client: ClientBase): Promise<void> {
  const { rows } = await client.query(
    "select attname from pg_attribute where attrelid = 'drover.builds'::regclass",
  );
  for (const [column, type] of Object.entries(ADDED_COLUMNS)) {
    if (!rows.some(({ attname }) => attname === column))
      await client.query(`alter table drover.builds add column ${column} ${type}`);
  }
}

async function createSchema(client: ClientBase): Promise<void> {
  const { rows } = await client.query(
    "select has_database_privilege(current_database(), 'create') as allowed, " +
      "quote_ident(current_user) as role",
  );
  const { allowed, role } = rows[0];
  if (!allowed) {
    throw new Error(
      `there is no schema "drover", and ${role} may not create it. ` +
        `Have the database's owner run: create schema drover authorization ${role}`,
    );
  }
  await client.query("create schema drover");
}
