CREATE TABLE "askers" (
	"worker" text COLLATE "C" PRIMARY KEY NOT NULL,
	"name" text COLLATE "C" NOT NULL,
	"state" text COLLATE "C" NOT NULL,
	"attempt" bigint NOT NULL,
	"rank" bigint GENERATED ALWAYS AS IDENTITY (sequence name "askers_rank_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 9223372036854775807 START WITH 1 CACHE 1),
	"until" bigint NOT NULL
);
--> statement-breakpoint
CREATE TABLE "begun" (
	"name" text COLLATE "C" NOT NULL,
	"until" bigint NOT NULL,
	"seq" bigint GENERATED ALWAYS AS IDENTITY (sequence name "begun_seq_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 9223372036854775807 START WITH 1 CACHE 1),
	"count" bigint NOT NULL,
	CONSTRAINT "begun_name_until_seq_pk" PRIMARY KEY("name","until","seq")
);
--> statement-breakpoint
CREATE TABLE "chunks" (
	"value" text COLLATE "C" NOT NULL,
	"ends" bigint NOT NULL,
	"data" "bytea" NOT NULL,
	CONSTRAINT "chunks_value_ends_pk" PRIMARY KEY("value","ends")
);
--> statement-breakpoint
CREATE TABLE "clock" (
	"id" integer PRIMARY KEY NOT NULL,
	"latest" bigint NOT NULL
);
--> statement-breakpoint
CREATE TABLE "counts" (
	"name" text COLLATE "C" NOT NULL,
	"state" text COLLATE "C" NOT NULL,
	"shard" integer DEFAULT pg_backend_pid() NOT NULL,
	"count" bigint NOT NULL,
	"waiting" bigint NOT NULL,
	"size" bigint NOT NULL,
	CONSTRAINT "counts_name_state_shard_pk" PRIMARY KEY("name","state","shard")
);
--> statement-breakpoint
CREATE TABLE "history" (
	"minute" bigint NOT NULL,
	"name" text COLLATE "C" NOT NULL,
	"shard" integer DEFAULT pg_backend_pid() NOT NULL,
	"succeeded" bigint NOT NULL,
	"failed" bigint NOT NULL,
	"cancelled" bigint NOT NULL,
	"total_time" bigint NOT NULL,
	"longest_time" bigint NOT NULL,
	CONSTRAINT "history_minute_name_shard_pk" PRIMARY KEY("minute","name","shard")
);
--> statement-breakpoint
CREATE TABLE "jobs" (
	"name" text COLLATE "C" PRIMARY KEY NOT NULL,
	"turn" text COLLATE "C" DEFAULT '' NOT NULL,
	"background_turn" text COLLATE "C" DEFAULT 'b' NOT NULL
);
--> statement-breakpoint
CREATE TABLE "large_values" (
	"id" text COLLATE "C" PRIMARY KEY NOT NULL,
	"worker" text COLLATE "C",
	"kind" text COLLATE "C" NOT NULL,
	"size" bigint DEFAULT 0 NOT NULL,
	"read_until" bigint DEFAULT 0 NOT NULL,
	"remove_at" bigint
);
--> statement-breakpoint
CREATE TABLE "progress" (
	"worker" text COLLATE "C" PRIMARY KEY NOT NULL,
	"patch" jsonb NOT NULL
);
--> statement-breakpoint
CREATE TABLE "runners" (
	"id" text COLLATE "C" PRIMARY KEY NOT NULL,
	"info" jsonb NOT NULL,
	"lease" bigint NOT NULL,
	"beat_at" bigint NOT NULL,
	"lock" bigint
);
--> statement-breakpoint
CREATE TABLE "schedules" (
	"id" text COLLATE "C" PRIMARY KEY NOT NULL,
	"info" jsonb NOT NULL
);
--> statement-breakpoint
CREATE TABLE "steps" (
	"seq" bigint GENERATED ALWAYS AS IDENTITY (sequence name "steps_seq_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 9223372036854775807 START WITH 1 CACHE 1),
	"stored_at" bigint NOT NULL,
	"worker" text COLLATE "C" NOT NULL,
	"digest" "bytea" NOT NULL,
	"name" text COLLATE "C" NOT NULL,
	"value" text COLLATE "C" NOT NULL,
	CONSTRAINT "steps_worker_digest_pk" PRIMARY KEY("worker","digest")
);
--> statement-breakpoint
CREATE TABLE "tagged" (
	"tag" text COLLATE "C" NOT NULL,
	"name" text COLLATE "C" NOT NULL,
	"seq" bigint NOT NULL,
	"worker" text COLLATE "C" NOT NULL,
	CONSTRAINT "tagged_tag_name_seq_pk" PRIMARY KEY("tag","name","seq")
);
--> statement-breakpoint
CREATE TABLE "workers" (
	"seq" bigint GENERATED ALWAYS AS IDENTITY (sequence name "workers_seq_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 9223372036854775807 START WITH 1 CACHE 1),
	"run_at" bigint GENERATED ALWAYS AS ((record -> 'runAt')::bigint) STORED NOT NULL,
	"keep_until" bigint GENERATED ALWAYS AS ((record -> 'keepUntil')::bigint) STORED NOT NULL,
	"generation" bigint NOT NULL,
	"sole" boolean NOT NULL,
	"delayed" boolean NOT NULL,
	"waiting" boolean GENERATED ALWAYS AS ((record -> 'waiting')::boolean) STORED NOT NULL,
	"id" text COLLATE "C" PRIMARY KEY GENERATED ALWAYS AS (record ->> 'id') STORED NOT NULL,
	"name" text COLLATE "C" GENERATED ALWAYS AS (record ->> 'name') STORED NOT NULL,
	"key" text COLLATE "C" GENERATED ALWAYS AS (record ->> 'key') STORED NOT NULL,
	"family" text COLLATE "C" GENERATED ALWAYS AS (coalesce(record ->> 'family', record ->> 'key')) STORED NOT NULL,
	"scope" text COLLATE "C" GENERATED ALWAYS AS (record ->> 'scope') STORED NOT NULL,
	"state" text COLLATE "C" GENERATED ALWAYS AS (record ->> 'state') STORED NOT NULL,
	"line" text COLLATE "C" GENERATED ALWAYS AS (case when record ->> 'state' = 'queued' then case when record ->> 'kind' = 'wrapped' then 'w' else '' end || case when (record -> 'background')::boolean then 'b:' else 'a:' end || (record ->> 'scope') end) STORED,
	"record" jsonb NOT NULL,
	"input" text COLLATE "C" NOT NULL,
	"result" "bytea"
);
--> statement-breakpoint
CREATE INDEX "values_by_worker" ON "large_values" USING btree ("worker") WHERE worker is not null;--> statement-breakpoint
CREATE INDEX "values_to_remove" ON "large_values" USING btree ("remove_at") WHERE remove_at is not null;--> statement-breakpoint
CREATE INDEX "workers_by_key" ON "workers" USING btree ("key","seq");--> statement-breakpoint
CREATE INDEX "workers_successes" ON "workers" USING btree ("key","seq") WHERE state = 'succeeded';--> statement-breakpoint
CREATE UNIQUE INDEX "workers_by_family" ON "workers" USING btree ("family","generation");--> statement-breakpoint
CREATE UNIQUE INDEX "workers_unfinished" ON "workers" USING btree ("family") WHERE sole and state in ('queued', 'running');--> statement-breakpoint
CREATE INDEX "workers_by_state" ON "workers" USING btree ("name","state","seq");--> statement-breakpoint
CREATE INDEX "workers_by_scope" ON "workers" USING btree ((scope || ' ' || state || ' ' || name),"seq");--> statement-breakpoint
CREATE INDEX "workers_queue" ON "workers" USING btree ("name","line","run_at","seq") WHERE line is not null and not delayed;--> statement-breakpoint
CREATE INDEX "workers_delayed" ON "workers" USING btree ("name","run_at") WHERE delayed;--> statement-breakpoint
CREATE INDEX "workers_expiry" ON "workers" USING btree ("keep_until") WHERE keep_until < 8640000000000000;