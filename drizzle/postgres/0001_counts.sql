-- What follows from a write to `workers`, whoever makes it: the counts, and the end of a deleted Worker's data.
create function now_ms() returns bigint language sql
return floor(extract(epoch from clock_timestamp()) * 1000);

create function add_size(job text, bytes numeric) returns void language plpgsql as $$ begin
  insert into counts as c (name, state, count, waiting, size) select job, '', 0, 0, bytes where bytes <> 0
  on conflict (name, state, shard) do update set size = c.size + excluded.size;
end $$;

create function usage_of(job text, out queued bigint, out stored bigint, out size bigint) language plpgsql as $$ begin
  select coalesce(sum(c.count - c.waiting) filter (where c.state = 'queued'), 0), coalesce(sum(c.count), 0), coalesce(sum(c.size), 0)
  into queued, stored, size from counts c where c.name = job;
end $$;

-- The next sweep sets `remove_at` to the end of the grace.
create function release_values(job text, owner text, kinds jsonb) returns void language plpgsql as $$ declare bytes numeric; begin
  with released as (
    update large_values set worker = null, remove_at = 0 where worker = owner and (kinds is null or kinds ? kind) returning size
  ) select sum(size) into bytes from released;
  perform add_size(job, -bytes);
end $$;

create function count_workers() returns trigger language plpgsql as $$
declare
  changes counts[] := '{}';
  gone record;
  bytes numeric;
begin
  if tg_op <> 'DELETE' then
    changes := array(select (name, state, 0, 1, waiting::int, octet_length(input) + coalesce(octet_length(result), 0))::counts from added);
  end if;
  if tg_op <> 'INSERT' then
    changes := changes
      || array(select (name, state, 0, -1, -waiting::int, -octet_length(input) - coalesce(octet_length(result), 0))::counts from removed);
  end if;
  insert into counts as c (name, state, count, waiting, size)
  select name, state, sum(count), sum(waiting), sum(size) from unnest(changes) group by name, state
  having (sum(count), sum(waiting), sum(size)) <> (0, 0, 0)
  on conflict (name, state, shard) do update
  set count = c.count + excluded.count, waiting = c.waiting + excluded.waiting, size = c.size + excluded.size;
  if tg_op <> 'DELETE' then return null; end if;

  for gone in select id, seq, name, record -> 'tags' as tags from removed loop
    with deleted as (delete from steps where worker = gone.id returning octet_length(value) as size) select sum(size) into bytes from deleted;
    if bytes > 0 then perform add_size(gone.name, -bytes); end if;
    if exists (select from large_values where worker = gone.id) then perform release_values(gone.name, gone.id, null); end if;
    delete from tagged where tag = any(array(select jsonb_array_elements_text(gone.tags))) and name = gone.name and seq = gone.seq;
    delete from progress where worker = gone.id;
  end loop;
  return null;
end $$;

create trigger count_insert after insert on workers referencing new table as added execute function count_workers();
create trigger count_update after update on workers referencing old table as removed new table as added execute function count_workers();
create trigger count_delete after delete on workers referencing old table as removed execute function count_workers();
