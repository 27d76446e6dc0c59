// An operation picks an input, runs it on a connection of any driver, and says whether the answer is right.
// A connection has `sql` (a tag that builds a query), `run(query)` and `block(queries)`.

export const ITEM_COUNT = 100_000;

const upTo = (limit) => 1 + Math.floor(Math.random() * limit);
const anyItem = () => upTo(ITEM_COUNT);
const selectItem = (sql, id) => sql`select id, name from items where id = ${id}`;
const isItem = (rows, id) => rows.length === 1 && rows[0].id === id && rows[0].name === `item ${id}`;

function isMixedRow(row, index) {
  const id = index + 1;
  return (
    row.id === id &&
    row.big === `${id}00000` &&
    row.name === `item ${id}` &&
    row.even === (id % 2 === 0) &&
    row.ratio === id / 4 &&
    Number(row.price) === id / 100 &&
    row.at.getTime() === (1_700_000_000 + id) * 1000 &&
    row.extra.n === id
  );
}

export const OPERATIONS = {
  empty: () => ({ pick() {}, run: (db) => db.run(), isRight: (answered) => answered }),

  point: () => ({ pick: anyItem, run: (db, id) => db.run(selectItem(db.sql, id)), isRight: isItem }),

  block: () => ({
    pick: () => Array.from({ length: 5 }, anyItem),
    run: (db, ids) => db.block(ids.map((id) => selectItem(db.sql, id))),
    isRight: (results, ids) => ids.every((id, index) => isItem(results[index], id)),
  }),

  slow: ({ sleepMs }) => ({
    pick: anyItem,
    run: (db, id) => db.run(db.sql`select id, name from items, pg_sleep(${sleepMs / 1000}) where id = ${id}`),
    isRight: isItem,
  }),

  distinct: ({ statements }) => ({
    pick: () => ({ id: anyItem(), variant: upTo(statements) }),
    run: (db, { id, variant }) =>
      db.sql.query(`select id, name, ${variant} as variant from items where id = $1`, [id]),
    isRight: (rows, { id, variant }) => isItem(rows, id) && rows[0].variant === variant,
  }),

  mixed: ({ rows: count }) => ({
    pick() {},
    run: (db) => db.run(db.sql`select * from mixed limit ${count}`),
    isRight: (rows) => rows.length === count && rows.every(isMixedRow),
  }),

  tpcb: ({ scale }) => ({
    pick: () => ({
      aid: upTo(scale * 100_000),
      tid: upTo(scale * 10),
      bid: upTo(scale),
      delta: upTo(10_001) - 5001,
    }),
    run: ({ sql, block }, { aid, tid, bid, delta }) =>
      block([
        sql`update pgbench_accounts set abalance = abalance + ${delta} where aid = ${aid}`,
        sql`select aid, abalance from pgbench_accounts where aid = ${aid}`,
        sql`update pgbench_tellers set tbalance = tbalance + ${delta} where tid = ${tid}`,
        sql`update pgbench_branches set bbalance = bbalance + ${delta} where bid = ${bid}`,
        sql`insert into pgbench_history (tid, bid, aid, delta, mtime)
          values (${tid}, ${bid}, ${aid}, ${delta}, current_timestamp)`,
      ]),
    isRight: (results, { aid }) => results.length === 5 && results[1][0].aid === aid,
  }),
};

export function verify(operation, answer, input) {
  if (operation.isRight(answer, input)) return;
  throw new Error(`Wrong answer for ${JSON.stringify(input)}: ${JSON.stringify(answer)?.slice(0, 500)}`);
}
