-- The queue: whose turn it is, and the places under a job's caps.

-- A process reads these, works out what it may take, and takes that only if `grants` is still the same. So it holds no
-- lock between two statements, and one that freezes holds up nobody.
create function read_places(args jsonb) returns jsonb language plpgsql stable as $$
declare
  job text := args ->> 'name';
  moment bigint := now_ms();
begin
  return (
    select jsonb_build_object(
      'grants', coalesce((select grants from jobs where name = job), 0),
      'held', array(
        select jsonb_build_array(scope, count(*))
        from (select scope, waiting from workers where name = job and state = 'running' order by seq) w where not waiting group by scope),
      'askers', array(
        select jsonb_build_object('id', w.id, 'scope', w.scope, 'returning', w.state = 'running', 'keptFor', a.until - moment)
        from askers a, lateral (select * from workers where id = a.worker offset 0) w
        where a.name = job and a.until > moment and (w.state, (w.record -> 'attempt')::bigint) = (a.state, a.attempt)
          and (w.state = 'queued' or w.waiting)
        order by w.state = 'queued', a.rank),
      'anyDue', next_line(job, '', 'c') is not null or first_delayed(job) <= (args -> 'now')::bigint,
      'nextAt', case when first_delayed(job) > (args -> 'now')::bigint then first_delayed(job) end,
      'begun', coalesce(sum(count), 0),
      'rateFreesIn', coalesce(min(until) - moment, 0))
    from begun where name = job and until > moment);
end $$;

create function grant_places(job text, terms jsonb, places int) returns boolean language plpgsql as $$ begin
  insert into jobs as j (name, grants) values (job, 1)
  on conflict (name) do update set grants = j.grants + 1 where j.grants = (terms -> 'grants')::bigint;
  if not found then return false; end if;
  if terms ? 'per' then insert into begun (name, until, count) values (job, now_ms() + ceil((terms -> 'per')::numeric) + 1, places); end if;
  return true;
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
create function claim_workers(args jsonb) returns json language plpgsql as $$
declare
  job text := args ->> 'name';
  moment bigint := args -> 'now';
  wanted int := args -> 'limit';
  background int := args -> 'background';
  suspect boolean := args -> 'suspect';
  suspect_after int := args -> 'suspectAfter';
  -- How many more each scope may run. Those that it leaves out have `perScope`.
  rooms jsonb := coalesce(args -> 'rooms', '{}');
  room int;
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
    room := coalesce(rooms ->> substr(its_line, 3), args ->> 'perScope');
    scope_full := scope_full or room is not distinct from 0;
    share := least(case when stretch > 4 and again = '{}' then wanted - cardinality(ids) else 1 end, room, case when in_background then background end);
    continue when share = 0;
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
      room := room - 1;
      new_turns := case when in_background then array['b', its_line] else array[its_line, new_turns[2]] end;
    end loop;
    if room is not null then rooms := rooms || jsonb_build_object(substr(its_line, 3), room); end if;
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
    if args ? 'grant' then
      if not grant_places(job, args -> 'grant', cardinality(ids)) then return '"outdated"'; end if;
    end if;
    with claimed as (
      update workers set record = record || ((args -> 'patch') || jsonb_build_object(
        'token', gen_random_uuid(), 'attempt', (record -> 'attempt')::bigint + 1, 'rev', (record -> 'rev')::bigint + 1))
      where id = any(ids) returning id, record, input
    ) select json_agg(json_build_array(record, input) order by array_position(ids, id)) into records from claimed;
    if new_turns <> turns then
      insert into jobs (name, turn, background_turn) values (job, new_turns[1], new_turns[2])
      on conflict (name) do update set turn = excluded.turn, background_turn = excluded.background_turn;
    end if;
  end if;
  if cardinality(ids) = (args -> 'asked')::int then return json_build_object('records', records); end if;
  return json_build_object(
    'records', coalesce(records, '[]'),
    'nextAt', least(next_at, first_delayed(job)),
    'scopeFull', scope_full,
    'anyDue', next_line(job, '', 'c') is not null);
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
