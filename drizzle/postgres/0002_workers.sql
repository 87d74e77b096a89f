-- Reads, inserts and updates of Workers. Each takes a batch, and gives an answer for each item. Null means "send it again".

-- `brief` and `whole` are a `WorkerRecord`, without and with its input and result. `stamp` changes with the row.
create view runs as
select *, brief || jsonb_build_object('input', input, 'result', encode(result, 'base64')) as whole from (
  select id, seq, name, key, family, generation, scope, state, input, result, id || xmin::text as stamp,
    case when state = 'running' then record || coalesce((select patch from progress where worker = id), '{}') else record end as brief
  from workers
) as with_progress;

-- Its steps share the caller's snapshot, so the runs of a key are seen as they were at one moment.
create function read_workers(args jsonb) returns json language plpgsql stable as $$
declare
  item jsonb;
  latest record;
  success record;
  stamps text;
  answers jsonb[] := '{}';
begin
  foreach item in array array(select jsonb_array_elements(args -> 'items')) loop
    if item ? 'id' then
      answers := answers || jsonb_build_object('latest', (select whole from runs where id = item ->> 'id'));
      continue;
    end if;
    select id, seq, state, stamp into latest from runs where key = item ->> 'key' order by seq desc limit 1;
    success := latest;
    if latest.state <> 'succeeded' then
      select id, seq, state, stamp into success from runs where key = item ->> 'key' and state = 'succeeded' order by seq desc limit 1;
    end if;
    if item ? 'family' then
      select * into latest from (
        select id, seq, state, stamp from runs where family = item ->> 'family' order by generation desc limit 1
      ) r union all select latest.id, latest.seq, latest.state, latest.stamp order by seq desc nulls last limit 1;
      select * into success from (
        select id, seq, state, stamp from runs where family = item ->> 'family' and state = 'succeeded' order by generation desc limit 1
      ) r union all select success.id, success.seq, success.state, success.stamp order by seq desc nulls last limit 1;
    end if;
    -- Progress leaves a running Worker's row alone, so that has no stamp.
    stamps := case when latest.state <> 'running' then concat(latest.stamp, success.stamp) end;
    if stamps = item ->> 'stamp' then
      answers := answers || '{"same": true}'::jsonb;
    else
      answers := answers || jsonb_build_object(
        'stamp', stamps,
        'latest', (select whole from runs where id = latest.id),
        'earlier', (select whole from runs where id = success.id and success.id <> latest.id));
    end if;
  end loop;
  return to_json(answers);
end $$;

create function adopt_value(job text, owner text, value_id text, new_kind text) returns void language plpgsql as $$ declare bytes bigint; begin
  update large_values set worker = owner, kind = new_kind, remove_at = null where id = value_id and worker is null returning size into bytes;
  perform add_size(job, bytes);
end $$;

create function advance_tick(args jsonb) returns jsonb language plpgsql as $$ begin
  insert into schedules as s values (args #>> '{schedule,id}', args -> 'schedule')
  on conflict (id) do update set info = excluded.info where s.info -> 'nextAt' = args -> 'from';
  return null;
end $$;

-- For Workers of one job. It locks nothing that another Worker needs, so it may run in the app's transaction.
create function insert_workers(args jsonb) returns jsonb language plpgsql as $$
declare
  job text := args ->> 'name';
  used record := usage_of(job);
  item jsonb;
  its_family text;
  its_scope text;
  newest record;
  active text[];
  refused text;
  answers jsonb[] := '{}';
  -- Of those that have passed so far.
  passed jsonb[] := '{}';
  places int[] := '{}';
  generations bigint[] := '{}';
  ids text[] := '{}';
  families text[] := '{}';
  scopes text[] := '{}';
  made text[];
begin
  foreach item in array array(select jsonb_array_elements(args -> 'items')) loop
    its_family := coalesce(item #>> '{record,family}', item #>> '{record,key}');
    its_scope := item #>> '{record,scope}';
    if its_family = any(families) then answers := answers || 'null'::jsonb; continue; end if;
    if item ? 'tick' then
      if coalesce((select info -> 'nextAt' from schedules where id = item #>> '{tick,schedule,id}' for update), '0') <> item #> '{tick,from}' then
        answers := answers || '"fired"'::jsonb; continue;
      end if;
    end if;

    select id, seq, generation into newest from workers where family = its_family order by generation desc limit 1;
    if its_family <> item #>> '{record,key}' then
      select id, seq, coalesce(newest.generation, 0) as generation into newest from (
        (select id, seq from workers where key = item #>> '{record,key}' order by seq desc limit 1) union all select newest.id, newest.seq
      ) r order by seq desc nulls last limit 1;
    end if;
    if newest.id <> coalesce(item ->> 'replaces', '') then
      answers := answers || jsonb_build_object('inTheWay', (select whole from runs where id = newest.id)); continue;
    end if;

    if item #>> '{limits,maxActivePerScope}' is not null then
      active := array(
        select id from workers where scope || ' ' || state || ' ' || name in (its_scope || ' queued ' || job, its_scope || ' running ' || job)
          and (state = 'running' or record ->> 'kind' = 'defined'
            or exists (select from runners r where r.id = record ->> 'runner' and r.beat_at + r.lease > now_ms()))
        limit (item #>> '{limits,maxActivePerScope}')::numeric
      ) || array(select ids[place] from unnest(array_positions(scopes, its_scope)) place);
      if cardinality(active) >= (item #>> '{limits,maxActivePerScope}')::numeric then
        answers := answers || jsonb_build_object('refused', 'maxActivePerScope', 'activeId', active[1]); continue;
      end if;
    end if;
    refused := case
      when used.stored >= (item #>> '{limits,stored}')::numeric then 'stored'
      when used.size + coalesce((item #>> '{largeInput,size}')::bigint, 0) >= (item #>> '{limits,storedSize}')::numeric then 'storedSize' end;
    if used.queued >= (item #>> '{limits,queued}')::numeric then
      if its_scope = any(scopes)
        or exists (select from workers where scope || ' ' || state || ' ' || name = its_scope || ' queued ' || job and not waiting) then
        refused := 'queued';
      end if;
    end if;
    if refused is not null then answers := answers || jsonb_build_object('refused', refused); continue; end if;

    answers := answers || 'true'::jsonb;
    continue when item -> 'dryRun' = 'true';
    passed := passed || item;
    places := places || cardinality(answers);
    generations := generations || coalesce(newest.generation, 0) + 1;
    ids := ids || (item #>> '{record,id}');
    families := families || its_family;
    scopes := scopes || its_scope;
    used.queued := used.queued + 1;
    used.stored := used.stored + 1;
    used.size := used.size + octet_length(item ->> 'input') + coalesce((item #>> '{largeInput,size}')::bigint, 0);
  end loop;
  if ids = '{}' then return to_jsonb(answers); end if;

  with inserted as (
    insert into workers (record, input, generation, sole, delayed)
    select p.item -> 'record', p.item ->> 'input', p.generation,
      p.generation = 1 or (select id from workers where family = p.family and sole and state in ('queued', 'running') limit 1) is null,
      p.item #> '{record,runAt}' > args -> 'now'
    from unnest(passed, generations, families) p (item, generation, family) on conflict do nothing returning id, seq, record -> 'tags' as tags
  ), indexed as (
    insert into tagged select tag, job, seq, id from inserted, jsonb_array_elements_text(tags) tag on conflict do nothing
  ) select array_agg(id) into made from inserted;
  for n in 1..cardinality(ids) loop
    item := passed[n];
    if cardinality(made) = cardinality(ids) or ids[n] = any(made) then
      if item ? 'largeInput' then perform adopt_value(job, ids[n], item #>> '{largeInput,id}', 'input'); end if;
      if item ? 'tick' then perform advance_tick(item -> 'tick'); end if;
    else
      answers[places[n]] := 'null';
    end if;
  end loop;
  if args ? 'news' and made is not null then perform pg_notify(current_schema, args ->> 'news'); end if;
  return to_jsonb(answers);
end $$;

-- For our own connections. One batch of a job runs at a time, which makes its limits exact. So it must not wait for an
-- app's transaction that has started one of its keys, and gives null in that case.
create function insert_unless_held(args jsonb) returns jsonb language plpgsql as $$ begin
  perform pg_advisory_xact_lock(hashtext(current_schema), hashtext(args ->> 'name'));
  begin
    set local lock_timeout = 2;
    return insert_workers(args);
  exception when lock_not_available then return null;
  end;
end $$;

create function last_success(its_key text) returns text language plpgsql stable as $$ begin
  return (select id from workers where key = its_key and state = 'succeeded' order by seq desc limit 1);
end $$;

-- Each answer is false if the Worker is gone or not as expected, and otherwise its `brief`, or the limit that refused.
-- The caller holds the locks.
create function update_workers(items jsonb[], moment bigint) returns jsonb[] language plpgsql as $$
declare
  item jsonb;
  w record;
  patched jsonb;
  retired text;
  cap text;
  sized text;
  used bigint;
  answers jsonb[] := '{}';
  -- Of the rows that are to be written, which one statement does at the end.
  ids text[] := '{}';
  records jsonb[] := '{}';
  results bytea[] := '{}';
  buckets jsonb[] := '{}';
begin
  foreach item in array items loop
    if item ->> 'id' = any(ids) then answers := answers || 'null'::jsonb; continue; end if;
    select id, seq, name, key, state, generation, brief, exists (select from large_values where worker = runs.id) as has_values
    into w from runs where id = item ->> 'id';
    if not found or not w.brief @> (item -> 'expect') then answers := answers || 'false'::jsonb; continue; end if;
    retired := case when item ? 'retireBy' and w.generation > 1 then last_success(w.key) end;
    if retired = any(ids) then answers := answers || 'null'::jsonb; continue; end if;
    if item -> 'orphaned' = 'true' then
      if exists (select from runners where id = w.brief ->> 'runner') then answers := answers || 'false'::jsonb; continue; end if;
    end if;
    if item ->> 'storedSize' is not null then
      if sized is distinct from w.name then sized := w.name; used := (usage_of(w.name)).size; end if;
      if used >= (item -> 'storedSize')::numeric then answers := answers || '"storedSize"'::jsonb; continue; end if;
    end if;
    if item ? 'caps' then
      cap := ask_for_place(w.brief, item -> 'caps', (item -> 'askerKept')::int);
      if cap is not null then answers := answers || to_jsonb(cap); continue; end if;
    end if;

    if item ? 'step' then
      insert into steps (worker, digest, name, value, stored_at)
      values (w.id, sha256(convert_to(item #>> '{step,name}', 'UTF8')), item #>> '{step,name}', item #>> '{step,value}', (item #> '{step,storedAt}')::bigint)
      on conflict do nothing;
      if found then perform add_size(w.name, octet_length(item #>> '{step,value}')); sized := null; end if;
    end if;
    if item ? 'adopt' then perform adopt_value(w.name, w.id, item #>> '{adopt,id}', 'kept'); sized := null; end if;
    if item ? 'keep' then update large_values set kind = 'kept' where id = item ->> 'keep'; end if;
    if item ? 'release' and w.has_values then perform release_values(w.name, w.id, item -> 'release'); sized := null; end if;
    if retired is not null then
      update workers set record = jsonb_set(record, '{keepUntil}', item -> 'retireBy')
      where id = retired and record -> 'keepUntil' > item -> 'retireBy';
    end if;
    if item -> 'patch' ? 'tags' then
      insert into tagged select tag, w.name, w.seq, w.id from jsonb_array_elements_text(item #> '{patch,tags}') tag on conflict do nothing;
    end if;

    patched := w.brief || ((item -> 'patch') || jsonb_build_object('rev', (w.brief -> 'rev')::bigint + (item -> 'quiet' is distinct from 'true')::int));
    answers := answers || patched;
    continue when patched = w.brief;
    if w.state = 'running' and (item -> 'patch') - 'progress' = '{}' then
      insert into progress values (w.id, jsonb_build_object('rev', patched -> 'rev', 'progress', patched -> 'progress'))
      on conflict (worker) do update set patch = excluded.patch;
    else
      ids := ids || w.id;
      records := records || patched;
      results := array_append(results, decode(item ->> 'result', 'base64'));
      if sized = w.name then used := used + coalesce(length(results[cardinality(results)]), 0); end if;
      if item ? 'bucket' then buckets := buckets || (item -> 'bucket' || jsonb_build_object('name', w.name)); end if;
    end if;
  end loop;
  if ids = '{}' then return answers; end if;

  update workers set (record, result, delayed) = (
    select records[n], coalesce(results[n], result), records[n] ->> 'state' = 'queued' and (records[n] -> 'runAt')::bigint > moment
    from array_position(ids, id) n)
  where id = any(ids);
  delete from progress where worker = any(ids);
  insert into history as h (minute, name, succeeded, failed, cancelled, total_time, longest_time)
  select at, name, sum(succeeded), sum(failed), sum(cancelled), sum("totalTime"), max("longestTime")
  from jsonb_to_recordset(to_jsonb(buckets))
    as (at bigint, name text, succeeded int, failed int, cancelled int, "totalTime" numeric, "longestTime" numeric)
  group by at, name
  on conflict (minute, name, shard) do update set succeeded = h.succeeded + excluded.succeeded, failed = h.failed + excluded.failed,
    cancelled = h.cancelled + excluded.cancelled, total_time = h.total_time + excluded.total_time,
    longest_time = greatest(h.longest_time, excluded.longest_time);
  return answers;
end $$;

-- The changes and capped claims of one turn. Those that need no place come first, so the others find the places that they free.
-- It locks its Workers, with the successes that they may retire, and then its capped jobs. Each is done in a fixed
-- order, so two batches cannot deadlock.
create function write_workers(args jsonb) returns json language plpgsql as $$
declare
  items jsonb[] := array(select jsonb_array_elements(args -> 'items'));
  ids text[] := array(select i ->> 'id' from unnest(items) i where i ? 'id');
  moment bigint := args -> 'now';
  item jsonb;
  plain jsonb[];
  answered int := 0;
  answers json[] := '{}';
begin
  perform from workers where id = any(ids || array(
    select last_success(key) from workers where id = any(ids) and generation > 1
  )) order by id for update;
  perform pg_advisory_xact_lock(hashtext(current_schema || ' places'), job)
  from (select distinct hashtext(i ->> 'name') as job from unnest(items) i where i ? 'caps' order by 1) capped;
  plain := update_workers(array(select i from unnest(items) i where i ? 'id' and not i ? 'caps'), moment);
  foreach item in array items loop
    if not item ? 'id' then
      answers := answers || claim_workers(item || jsonb_build_object('now', moment));
    elsif item ? 'caps' then
      answers := answers || (update_workers(array[item], moment))[1]::json;
    else
      answered := answered + 1;
      answers := answers || plain[answered]::json;
    end if;
  end loop;
  return to_json(answers);
end $$;
