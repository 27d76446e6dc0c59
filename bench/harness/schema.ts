import { ITEM_COUNT } from "../load/operations.mjs";

export const ITEMS = `
  create table items as select id, 'item ' || id as name from generate_series(1, ${ITEM_COUNT}) id;
  alter table items add primary key (id)`;

export function mixedRows(count: number): string {
  return `
    create table mixed as select
      id, id * 100000::int8 as big, 'item ' || id as name, id % 2 = 0 as even, id / 4::float8 as ratio,
      (id / 100.0)::numeric(12, 2) as price, to_timestamp(1700000000 + id) as at,
      jsonb_build_object('n', id) as extra
    from generate_series(1, ${count}) id`;
}

/** The tables of `pgbench -i`, made here so that TPC-B does not need pgbench. */
export function bank(scale: number): string {
  return `
    create table pgbench_branches (bid int, bbalance int, filler char(88));
    create table pgbench_tellers (tid int, bid int, tbalance int, filler char(84));
    create table pgbench_accounts (aid int, bid int, abalance int, filler char(84));
    create table pgbench_history (tid int, bid int, aid int, delta int, mtime timestamp, filler char(22));
    insert into pgbench_branches select n, 0 from generate_series(1, ${scale}) n;
    insert into pgbench_tellers select n, (n - 1) / 10 + 1, 0 from generate_series(1, ${scale * 10}) n;
    insert into pgbench_accounts
      select n, (n - 1) / 100000 + 1, 0, '' from generate_series(1, ${scale * 100_000}) n;
    alter table pgbench_branches add primary key (bid);
    alter table pgbench_tellers add primary key (tid);
    alter table pgbench_accounts add primary key (aid)`;
}
