ALTER TABLE `hono_worker_clock` ADD `deleted_seq` integer DEFAULT 0 NOT NULL;--> statement-breakpoint
ALTER TABLE `hono_worker_runners` ADD `versions` text;--> statement-breakpoint
ALTER TABLE `hono_worker_workers` ADD `family` text;--> statement-breakpoint
ALTER TABLE `hono_worker_workers` ADD `extras` text DEFAULT '{}' NOT NULL;--> statement-breakpoint
CREATE INDEX `hono_worker_by_family` ON `hono_worker_workers` (`family`) WHERE family is not null;--> statement-breakpoint
CREATE TRIGGER `hono_worker_keep_seq` BEFORE DELETE ON `hono_worker_workers`
WHEN old.seq = (SELECT max(seq) FROM `hono_worker_workers`)
BEGIN
	UPDATE `hono_worker_clock` SET deleted_seq = max(deleted_seq, old.seq);
END;
--> statement-breakpoint
DROP TRIGGER `hono_worker_old_runner`;
