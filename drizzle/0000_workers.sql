CREATE TABLE `hono_worker_counts` (
	`name` text NOT NULL,
	`state` text NOT NULL,
	`count` integer NOT NULL,
	`size` integer NOT NULL,
	PRIMARY KEY(`name`, `state`)
);
--> statement-breakpoint
CREATE TABLE `hono_worker_history` (
	`minute` integer NOT NULL,
	`name` text NOT NULL,
	`succeeded` integer NOT NULL,
	`failed` integer NOT NULL,
	`cancelled` integer NOT NULL,
	`total_time` integer NOT NULL,
	`longest_time` integer NOT NULL,
	PRIMARY KEY(`minute`, `name`)
);
--> statement-breakpoint
CREATE TABLE `hono_worker_runners` (
	`id` text PRIMARY KEY NOT NULL,
	`host` text NOT NULL,
	`pid` integer NOT NULL,
	`jobs` text NOT NULL,
	`schedules` text NOT NULL,
	`concurrency` integer NOT NULL,
	`lease` integer NOT NULL,
	`started_at` integer NOT NULL,
	`seen_at` integer NOT NULL
);
--> statement-breakpoint
CREATE TABLE `hono_worker_schedules` (
	`id` text PRIMARY KEY NOT NULL,
	`name` text NOT NULL,
	`timing` text NOT NULL,
	`next_at` integer NOT NULL,
	`input` text NOT NULL
);
--> statement-breakpoint
CREATE TABLE `hono_worker_steps` (
	`worker` integer NOT NULL,
	`name` text NOT NULL,
	`stored_at` integer NOT NULL,
	`value` text NOT NULL,
	PRIMARY KEY(`worker`, `name`),
	FOREIGN KEY (`worker`) REFERENCES `hono_worker_workers`(`seq`) ON UPDATE no action ON DELETE cascade
);
--> statement-breakpoint
CREATE TABLE `hono_worker_workers` (
	`seq` integer PRIMARY KEY NOT NULL,
	`id` text NOT NULL,
	`name` text NOT NULL,
	`kind` text NOT NULL,
	`key` text NOT NULL,
	`scope` text NOT NULL,
	`state` text NOT NULL,
	`rev` integer NOT NULL,
	`attempt` integer NOT NULL,
	`failures` integer NOT NULL,
	`recoveries` integer NOT NULL,
	`token` text,
	`runner` text,
	`owed` integer NOT NULL,
	`ttl` integer NOT NULL,
	`stale_for` integer NOT NULL,
	`failure_ttl` integer NOT NULL,
	`linger` integer NOT NULL,
	`created_at` integer NOT NULL,
	`run_at` integer NOT NULL,
	`started_at` integer,
	`finished_at` integer,
	`expires_at` integer NOT NULL,
	`keep_until` integer NOT NULL,
	`progress` text NOT NULL,
	`error` text,
	`past` text NOT NULL,
	`input` text NOT NULL,
	`result` blob
);
--> statement-breakpoint
CREATE UNIQUE INDEX `hono_worker_workers_id_unique` ON `hono_worker_workers` (`id`);--> statement-breakpoint
CREATE INDEX `hono_worker_by_key` ON `hono_worker_workers` (`key`);--> statement-breakpoint
CREATE INDEX `hono_worker_by_state` ON `hono_worker_workers` (`name`,`state`);--> statement-breakpoint
CREATE INDEX `hono_worker_queue` ON `hono_worker_workers` (`name`,`run_at`) WHERE state = 'queued';--> statement-breakpoint
CREATE INDEX `hono_worker_active` ON `hono_worker_workers` (`name`,`scope`) WHERE finished_at is null;--> statement-breakpoint
CREATE INDEX `hono_worker_expiry` ON `hono_worker_workers` (`keep_until`) WHERE keep_until < 8640000000000000;