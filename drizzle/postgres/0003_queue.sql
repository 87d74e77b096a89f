-- The queue: whose turn it is, and the places under a job's caps.

-- `Places` of src/engine/caps.ts, with `held` as an object.
create function read_places(args jsonb) returns jsonb language plpgsql stable as $$
declare
  job text := args ->> 'name';
  moment bigint := now_ms();
begin
  return (
    select jsonb_build_object(
      'held', (
        select coalesce(jsonb_object_agg(scope, count), '{}') from (
          select scope, count(*) from (select scope, waiting from workers where name = job and state = 'running' order by seq) w
          where not waiting group by scope) scopes),
      'askers', array(
        select jsonb_build_object('id', w.id, 'scope', w.scope, 'returning', w.state = 'running')
        from askers a, lateral (select * from workers where id = a.worker offset 0) w
        where a.name = job and a.until > moment and (w.state, (w.record -> 'attempt')::bigint) = (a.state, a.attempt)
          and (w.state = 'queued' or w.waiting)
        order by w.state = 'queued', a.rank),
      'begun', coalesce(sum(count), 0),
      'rateFreesIn', coalesce(min(until) - moment, 0))
    from begun where name = job and until > moment);
end $$;

-- `Room` of that file. Each figure is null if its cap does not apply.
create type room as (left_in_job numeric, left_in_rate numeric, per_scope numeric, held jsonb);

create function left_in_scope(it room, scope text) returns numeric language sql immutable
return (it).per_scope - coalesce(((it).held -> scope)::int, 0);

create function refusal(it room, scope text, is_returning boolean) returns text language sql immutable
return case
  when scope is not null and left_in_scope(it, scope) <= 0 then 'maxRunningPerScope'
  when (it).left_in_job <= 0 then 'maxRunning'
  when (it).left_in_rate <= 0 and not is_returning then 'rate' end;

create function take_place(it room, scope text, is_returning boolean) returns room language sql stable
return ((it).left_in_job - 1, (it).left_in_rate - (not is_returning)::int, (it).per_scope,
  (it).held || jsonb_build_object(scope, coalesce(((it).held -> scope)::int, 0) + 1))::room;

-- The places that are left for one Worker, or else for a claim from the queue, once the askers ahead have theirs.
-- An earlier statement has to take the job's lock, or this one's snapshot would be older than that.
create function room_in(job text, caps jsonb, asker_id text, is_returning boolean) returns room language plpgsql as $$
declare
  places jsonb := read_places(jsonb_build_object('name', job));
  running bigint := (select coalesce(sum(value::int), 0) from jsonb_each(places -> 'held'));
  it room := (
    (caps ->> 'maxRunning')::numeric - running, (caps #>> '{rate,limit}')::numeric - (places -> 'begun')::numeric,
    (caps ->> 'maxRunningPerScope')::numeric, places -> 'held');
  ahead record;
begin
  for ahead in select * from jsonb_to_recordset(places -> 'askers') as (id text, scope text, "returning" boolean) loop
    exit when ahead.id = asker_id or is_returning and not ahead.returning;
    if refusal(it, ahead.scope, ahead.returning) is null then it := take_place(it, ahead.scope, ahead.returning); end if;
  end loop;
  return it;
end $$;

create function count_begun(job text, caps jsonb, attempts int) returns void language plpgsql as $$ begin
  if caps #>> '{rate,limit}' is null then return; end if;
  insert into begun (name, until, count) values (job, now_ms() + ceil((caps #> '{rate,per}')::numeric) + 1, attempts);
end $$;

-- Gives the cap that refuses a Worker, which is then an asker. Otherwise the caller has to give the Worker its place.
create function ask_for_place(w jsonb, caps jsonb, kept int) returns text language plpgsql as $$
declare
  is_returning boolean := w ->> 'state' = 'running';
  cap text;
begin
  -- An attempt that asks again after a lost answer may have its place already.
  if is_returning and w -> 'waiting' = 'false' then return null; end if;
  cap := refusal(room_in(w ->> 'name', caps, w ->> 'id', is_returning), w ->> 'scope', is_returning);
  delete from askers where worker = w ->> 'id'
    and (cap is null or until <= now_ms() or state <> w ->> 'state' or attempt <> (w -> 'attempt')::bigint);
  if cap is not null then
    insert into askers (worker, name, state, attempt, until)
    values (w ->> 'id', w ->> 'name', w ->> 'state', (w -> 'attempt')::bigint, now_ms() + kept)
    on conflict (worker) do update set until = excluded.until;
  elsif not is_returning then
    perform count_begun(w ->> 'name', caps, 1);
  end if;
  return cap;
end $$;

-- Puts the Workers that have become due in their lines. A bounded number, so that a flood of them holds up no claim.
create function admit_due(job text, moment bigint) returns void language plpgsql as $$
declare
  due text[] := array(select id from workers where name = job and delayed and run_at <= moment order by run_at limit 1000 for update skip locked);
begin
  if due <> '{}' then update workers set delayed = false where id = any(due); end if;
end $$;

create function next_line(job text, past text, last text) returns text language plpgsql stable as $$ begin
  return (select line from workers where name = job and line > past and line <= last and not delayed order by line limit 1);
end $$;

create function first_delayed(job text) returns bigint language plpgsql stable as $$ begin
  return (select run_at from workers where name = job and delayed order by run_at limit 1);
end $$;

-- Goes once round the ring of lines, from where the last claim stopped, and then round those that had something.
-- Background lines have a turn of their own to go on from, as a claim may have to leave them half way.
-- With `caps`, the caller holds the job's lock.
create function claim_workers(args jsonb) returns json language plpgsql as $$
declare
  job text := args ->> 'name';
  moment bigint := args -> 'now';
  places room := case when args ? 'caps' then room_in(job, args -> 'caps', null, false) end;
  wanted int := least((args -> 'limit')::int, places.left_in_job, places.left_in_rate);
  background int := args -> 'background';
  suspect boolean := args -> 'suspect';
  suspect_after int := args -> 'suspectAfter';
  scope_room numeric;
  turns text[] := coalesce((select array[turn, background_turn] from jobs where name = job), '{"",b}');
  new_turns text[] := turns;
  stretches text[] := array[[turns[1], 'b'], [turns[2], 'c'], ['', turns[1]], ['b', turns[2]]];
  stretch int := 1;
  again text[] := '{}';
  its_line text;
  in_background boolean;
  share int;
  seen int;
  head record;
  ids text[] := '{}';
  next_at bigint;
  scope_full boolean := false;
  records json;
begin
  perform admit_due(job, moment);
  while cardinality(ids) < wanted loop
    if stretch <= 4 then
      its_line := case when stretch % 2 = 1 or background > 0 then next_line(job, stretches[stretch][1], stretches[stretch][2]) end;
      if its_line is null then
        if stretch = 2 and background > 0 then new_turns[2] := 'b'; end if;
        stretch := stretch + 1; continue;
      end if;
      stretches[stretch][1] := its_line;
    else
      exit when again = '{}';
      its_line := again[1];
      again := again[2:];
    end if;

    in_background := left(its_line, 1) = 'b';
    scope_room := left_in_scope(places, substr(its_line, 3));
    scope_full := scope_full or scope_room <= 0 is true;
    share := least(case when stretch > 4 and again = '{}' then wanted - cardinality(ids) else 1 end, scope_room, case when in_background then background end);
    continue when share <= 0;
    seen := 0;
    for head in
      select id, (record -> 'recoveries')::int >= suspect_after as is_suspect from workers
      where name = job and line = its_line and not delayed and run_at <= moment and id <> all(ids)
        and (suspect or (record -> 'recoveries')::int < suspect_after)
      order by run_at, seq limit share for update skip locked
    loop
      seen := seen + 1;
      continue when head.is_suspect and not suspect;
      ids := ids || head.id;
      suspect := suspect and not head.is_suspect;
      background := background - in_background::int;
      if args ? 'caps' then places := take_place(places, substr(its_line, 3), false); end if;
      new_turns := case when in_background then array['b', its_line] else array[its_line, new_turns[2]] end;
    end loop;
    if seen = share then
      again := again || its_line;
    else
      -- What is left is locked for a moment, or was written by a clock that is ahead of ours.
      next_at := least(next_at, (
        select greatest(run_at, moment + 20) from workers
        where name = job and line = its_line and not delayed and id <> all(ids) and (suspect or (record -> 'recoveries')::int < suspect_after)
        order by run_at, seq limit 1));
    end if;
  end loop;

  if ids <> '{}' then
    if args ? 'caps' then perform count_begun(job, args -> 'caps', cardinality(ids)); end if;
    with claimed as (
      update workers set record = record || ((args -> 'patch') || jsonb_build_object(
        'startedAt', moment, 'token', gen_random_uuid(), 'attempt', (record -> 'attempt')::bigint + 1, 'rev', (record -> 'rev')::bigint + 1))
      where id = any(ids) returning id, record, input
    ) select json_agg(json_build_array(record, input) order by array_position(ids, id)) into records from claimed;
    if new_turns <> turns then
      insert into jobs (name, turn, background_turn) values (job, new_turns[1], new_turns[2])
      on conflict (name) do update set turn = excluded.turn, background_turn = excluded.background_turn;
    end if;
  end if;
  if cardinality(ids) = (args -> 'limit')::int then return json_build_object('records', records); end if;
  return json_build_object(
    'records', coalesce(records, '[]'),
    'nextAt', least(next_at, first_delayed(job)),
    'blockedBy', case when args ? 'caps' and next_line(job, '', 'c') is not null
      then coalesce(refusal(places, null, false), case when scope_full then 'maxRunningPerScope' end) end);
end $$;

create function queue_position(args jsonb) returns jsonb language plpgsql as $$
declare
  w record;
  rank bigint;
  other text := '';
  ahead bigint := 0;
begin
  select name, line, run_at, seq into w from workers where id = args ->> 'id';
  if w.line is null then return null; end if;
  perform admit_due(w.name, (args -> 'now')::bigint);
  select count(*) + 1 into rank from (
    select from workers where name = w.name and line = w.line and not delayed and (run_at, seq) < (w.run_at, w.seq) order by run_at, seq) r;
  -- A probe for each line passes over long backlogs. If there are many lines, one scan of the rest is cheaper.
  for probe in 1..50 loop
    other := next_line(w.name, other, 'x');
    if other is null then return to_jsonb(rank + ahead); end if;
    ahead := ahead + (select count(*) from (
      select from workers where name = w.name and line = other and other <> w.line and not delayed order by run_at, seq limit rank) r);
  end loop;
  return to_jsonb(rank + ahead + (select coalesce(sum(least(length, rank)), 0) from (
    select count(*) as length from (select line from workers where name = w.name and line > other and not delayed order by line limit 20000) r
    where line <> w.line group by line) lengths));
end $$;
