-- Large values. A chunk is often compressed already, and trying again would cost more than storing it.
alter table chunks alter data set storage external;

create function put_chunk(args jsonb, bytes bytea) returns jsonb language plpgsql as $$
declare
  value_id text := args ->> 'id';
  job text;
  growth bigint := 0;
begin
  if args ? 'owner' then
    -- The lock keeps the attempt's end, which releases its values, from coming in between.
    select name into job from workers where id = args ->> 'owner' and record -> 'token' = args -> 'token' for update;
    if job is null then return 'false'; end if;
    if (usage_of(job)).size >= (args ->> 'storedSize')::numeric then return '"full"'; end if;
  end if;
  insert into chunks values (value_id, (args -> 'offset')::bigint + length(bytes), bytes) on conflict do nothing;
  if found then growth := length(bytes); end if;
  if args ? 'dropBefore' then
    with dropped as (delete from chunks where value = value_id and ends <= (args -> 'dropBefore')::bigint returning length(data) as size)
    select growth - coalesce(sum(size), 0) into growth from dropped;
  end if;
  insert into large_values as v (id, worker, kind, size, remove_at)
  values (value_id, args ->> 'owner', args ->> 'kind', growth, now_ms() + (args ->> 'keptFor')::int)
  on conflict (id) do update set size = v.size + growth, remove_at = case when v.worker is null then coalesce(excluded.remove_at, v.remove_at) end
  returning case when v.worker is not null then job end into job;
  if job is not null then perform add_size(job, growth); end if;
  return 'true';
end $$;

-- Gives, in base64, the chunks that follow on from `offset` without a gap, until they have `enough` bytes.
create function read_chunk(args jsonb) returns text language plpgsql stable as $$
declare
  reached bigint := args -> 'offset';
  chunk record;
  parts bytea[] := '{}';
begin
  for chunk in select ends, ends - length(data) as starts, data from chunks where value = args ->> 'id' and ends > reached order by ends loop
    exit when chunk.starts > reached;
    if chunk.starts = (args -> 'offset')::bigint and chunk.ends - reached >= (args -> 'enough')::int then return encode(chunk.data, 'base64'); end if;
    parts := parts || substr(chunk.data, (reached - chunk.starts + 1)::int);
    reached := chunk.ends;
    exit when reached - (args -> 'offset')::bigint >= (args -> 'enough')::int;
  end loop;
  return (select encode(string_agg(part, ''), 'base64') from unnest(parts) part);
end $$;
