-- Heartbeats, sweeps, and the settings of the tables and functions.
insert into clock values (1, 0);

create function beat(args jsonb) returns jsonb language plpgsql as $$
declare
  self text := args #>> '{self,id}';
  -- The caller's clock, and the database's.
  seen_at bigint := args #> '{self,seenAt}';
  moment bigint := now_ms();
  own record;
  was_missing boolean;
  job text;
  due text[] := '{}';
  running boolean := false;
begin
  select lock into own from runners where id = self;
  was_missing := not found;
  if was_missing or args -> 'renew' = 'true' or own.lock is distinct from (args ->> 'lock')::bigint then
    insert into runners values (self, args -> 'self', (args -> 'lease')::bigint, moment, (args ->> 'lock')::bigint)
    on conflict (id) do update set info = excluded.info, beat_at = moment, lock = excluded.lock;
    update clock set latest = seen_at where latest < seen_at;
  end if;
  for job in select name from counts where state in ('queued', 'running') group by name having sum(count) > 0 loop
    running := running or (select coalesce(sum(count), 0) from counts where name = job and state = 'running') > 0;
    if next_line(job, '', 'x') is not null or first_delayed(job) <= seen_at then
      due := due || job;
    end if;
  end loop;
  return jsonb_build_object(
    'now', moment, 'latest', (select latest from clock), 'wasMissing', was_missing, 'due', due, 'idle', due = '{}' and not running,
    'runners', array(
      select jsonb_build_object('id', id, 'pid', info -> 'pid', 'stamp', beat_at, 'silence', abs(moment - beat_at), 'lease', lease,
        -- A restart of the server lets go of every lock.
        'unlocked', case when id <> self and beat_at > extract(epoch from pg_postmaster_start_time()) * 1000
          then pg_try_advisory_xact_lock_shared(lock) end)
      from runners),
    'mayHaveGarbage',
      (select keep_until from workers where keep_until < 8640000000000000 order by keep_until limit 1) <= seen_at is true
      or exists (select from large_values where remove_at <= moment and (remove_at = 0 or read_until <= moment))
      or exists (select from askers where until <= moment) or exists (select from begun where until <= moment)
      or (select count(distinct shard) from counts) > 16);
end $$;

-- Each delete passes over what is locked, so sweeps wait neither for each other nor for an app's transaction.
create function sweep(args jsonb) returns jsonb language plpgsql as $$
declare
  moment bigint := now_ms();
  gone jsonb;
  value_id text;
  budget int := args -> 'chunks';
  deleted int;
begin
  with expired as (
    delete from workers where id = any(array(
      select id from workers where keep_until < 8640000000000000 and keep_until <= (args -> 'now')::bigint
      order by keep_until limit (args -> 'workers')::int for update skip locked))
    returning id, name
  ) select jsonb_agg(expired) into gone from expired;
  if gone is not null then return jsonb_build_object('gone', gone, 'more', true); end if;

  update large_values set remove_at = moment + (args -> 'grace')::int
  where id = any(array(select id from large_values where remove_at = 0 for update skip locked));
  for value_id in select id from large_values where remove_at between 1 and moment and read_until <= moment limit budget for update skip locked loop
    delete from chunks where value = value_id and ends = any(array(select ends from chunks where value = value_id order by ends limit budget));
    get diagnostics deleted = row_count;
    budget := budget - greatest(deleted, 1);
    if not exists (select from chunks where value = value_id) then delete from large_values where id = value_id; end if;
    if budget <= 0 then return '{"gone": [], "more": true}'; end if;
  end loop;

  if pg_try_advisory_xact_lock(hashtext(current_schema), 0) then
    delete from askers where worker = any(array(select worker from askers where until <= moment for update skip locked));
    delete from begun where until <= moment;
    with folded as (
      delete from counts where (name, state, shard) in (select name, state, shard from counts where shard <> 0 for update skip locked) returning *
    ) insert into counts as c select name, state, 0, sum(count), sum(waiting), sum(size) from folded group by name, state
    on conflict (name, state, shard) do update
    set count = c.count + excluded.count, waiting = c.waiting + excluded.waiting, size = c.size + excluded.size;
    delete from counts where shard = 0 and (count, size) = (0, 0);
  end if;
  return '{"gone": [], "more": false}';
end $$;

create function tidy(args jsonb) returns jsonb language plpgsql as $$ begin
  perform pg_advisory_xact_lock(hashtext(current_schema), 1);
  delete from schedules where args -> 'schedules' ? id;
  update clock set latest = (args -> 'now')::bigint where latest = (args ->> 'latest')::bigint;
  delete from history where minute < (args -> 'historySince')::bigint;
  with folded as (delete from history where shard <> 0 and minute < (args -> 'now')::bigint - 120000 returning *)
  insert into history as h
  select minute, name, 0, sum(succeeded), sum(failed), sum(cancelled), sum(total_time), max(longest_time) from folded group by minute, name
  on conflict (minute, name, shard) do update set succeeded = h.succeeded + excluded.succeeded, failed = h.failed + excluded.failed,
    cancelled = h.cancelled + excluded.cancelled, total_time = h.total_time + excluded.total_time,
    longest_time = greatest(h.longest_time, excluded.longest_time);
  return null;
end $$;

-- Claims have to step over dead rows until a vacuum, so they get one early.
alter table workers set (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 1000);

-- A connection keeps the plan of each statement in a function, behind a pooler too. One that was made while a table
-- was small must still use its index when that is large. These settings last only as long as the call.
do $$ declare name text; begin
  foreach name in array '{count_workers, read_workers, advance_tick, insert_workers, insert_unless_held, write_workers, read_places,
    claim_workers, queue_position, put_chunk, read_chunk, beat, sweep, tidy}'::text[] loop
    execute format('alter function %I set search_path from current set plan_cache_mode = force_generic_plan set jit = off '
      'set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off', name);
  end loop;
end $$;
