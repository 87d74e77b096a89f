CREATE TABLE `hono_worker_askers` (
	`rank` integer PRIMARY KEY NOT NULL,
	`id` text NOT NULL,
	`name` text NOT NULL,
	`scope` text NOT NULL,
	`attempt` integer NOT NULL,
	`is_returning` integer NOT NULL,
	`asked_at` integer NOT NULL
);
--> statement-breakpoint
CREATE UNIQUE INDEX `hono_worker_askers_id_unique` ON `hono_worker_askers` (`id`);--> statement-breakpoint
CREATE TABLE `hono_worker_queues` (
	`name` text PRIMARY KEY NOT NULL,
	`waiting` integer DEFAULT 0 NOT NULL,
	`turn` text
);
--> statement-breakpoint
CREATE TABLE `hono_worker_starts` (
	`name` text NOT NULL,
	`at` integer NOT NULL,
	`earlier` integer NOT NULL,
	`count` integer NOT NULL,
	`per` integer NOT NULL,
	PRIMARY KEY(`name`, `at`, `earlier`)
);
--> statement-breakpoint
DROP INDEX `hono_worker_queue`;--> statement-breakpoint
ALTER TABLE `hono_worker_workers` ADD `background` integer DEFAULT false NOT NULL;--> statement-breakpoint
ALTER TABLE `hono_worker_workers` ADD `waiting` integer DEFAULT false NOT NULL;--> statement-breakpoint
ALTER TABLE `hono_worker_workers` ADD `deferred` integer DEFAULT false NOT NULL;--> statement-breakpoint
CREATE INDEX `hono_worker_lines` ON `hono_worker_workers` (`name`,`background`,`scope`,`run_at`) WHERE state = 'queued' and not deferred;--> statement-breakpoint
CREATE INDEX `hono_worker_deferred` ON `hono_worker_workers` (`name`,`run_at`) WHERE state = 'queued' and deferred;--> statement-breakpoint
ALTER TABLE `hono_worker_runners` ADD `caps` text;--> statement-breakpoint
CREATE TRIGGER `hono_worker_waiting_update` AFTER UPDATE OF state, waiting ON `hono_worker_workers`
WHEN (old.waiting AND old.state = 'queued') <> (new.waiting AND new.state = 'queued')
BEGIN
	INSERT INTO `hono_worker_queues` (name, waiting) VALUES (new.name, iif(new.waiting AND new.state = 'queued', 1, -1))
	ON CONFLICT (name) DO UPDATE SET waiting = waiting + excluded.waiting;
END;
--> statement-breakpoint
CREATE TRIGGER `hono_worker_waiting_delete` AFTER DELETE ON `hono_worker_workers`
WHEN old.waiting AND old.state = 'queued'
BEGIN
	UPDATE `hono_worker_queues` SET waiting = waiting - 1 WHERE name = old.name;
END;
