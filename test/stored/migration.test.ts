// A migration is all or nothing, and ends in the tables that a new room has.
import { cpSync, globSync, rmSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { expect } from "vitest";
import { loadState } from "../../durable-objects/room/migrations.ts";
import { TABLES } from "../../durable-objects/room/tables.ts";
import { test } from "../support/fixtures.ts";
import { temporaryFolder } from "../support/server.ts";

/** A host whose statement number `failAt` throws, as a crash would end it there. */
function hostOf(db, failAt) {
  let statements = 0;
  return {
    now: Date.now,
    query(sql, ...values) {
      if (statements++ === failAt) throw new Error("crashed");
      return db.prepare(sql).all(...values);
    },
    transaction(work) {
      db.exec("BEGIN");
      try {
        return work();
      } catch (error) {
        db.exec("ROLLBACK");
        throw error;
      } finally {
        if (db.isTransaction) db.exec("COMMIT");
      }
    },
  };
}

const columnsOf = (db, table) =>
  db.prepare("SELECT name, type FROM pragma_table_info(?) ORDER BY name").all(table);

test.for(["v1-busy", "v2"])("a crash at any step changes nothing in %s", (name, { own }) => {
  const folder = temporaryFolder();
  own({ close: () => rmSync(folder, { recursive: true }) });
  cpSync(`test/stored/${name}`, folder, { recursive: true });
  const fresh = own(new DatabaseSync(":memory:"));
  fresh.exec(Object.values(TABLES).flat().join(";"));
  const files = globSync(`${folder}/do/signalbox-Room/*.sqlite`).filter(
    (file) => !/metadata/.test(file),
  );
  expect(files.length).toBeGreaterThan(2);
  for (const file of files) {
    const db = own(new DatabaseSync(file));
    const tables = db.prepare("SELECT name FROM sqlite_master WHERE type = 'table'").all();
    const dump = () =>
      [{ name: "sqlite_master" }, ...tables].map(({ name }) => {
        const select = db.prepare(`SELECT * FROM ${name}`);
        select.setReadBigInts(true);
        return select.all();
      });
    const before = dump();
    let [crashes, state] = [0, undefined];
    for (; !state; crashes++) {
      try {
        state = loadState(hostOf(db, crashes));
      } catch (error) {
        expect([error.message, dump()]).toEqual(["crashed", before]);
      }
    }
    expect(crashes).toBeGreaterThan(5);
    expect(loadState(hostOf(db))).toEqual(state);
    for (const table of state.tables) expect(columnsOf(db, table)).toEqual(columnsOf(fresh, table));
  }
});
