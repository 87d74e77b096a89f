CREATE TRIGGER `hono_worker_count_insert` AFTER INSERT ON `hono_worker_workers` BEGIN
	INSERT INTO `hono_worker_counts` VALUES (new.name, new.state, 1, octet_length(new.input))
	ON CONFLICT DO UPDATE SET count = count + 1, size = size + excluded.size;
END;
--> statement-breakpoint
CREATE TRIGGER `hono_worker_count_update` AFTER UPDATE OF state ON `hono_worker_workers` BEGIN
	UPDATE `hono_worker_counts` SET count = count - 1, size = size - octet_length(old.input)
	WHERE name = old.name AND state = old.state;
	INSERT INTO `hono_worker_counts`
	VALUES (new.name, new.state, 1, octet_length(new.input) + coalesce(length(new.result), 0))
	ON CONFLICT DO UPDATE SET count = count + 1, size = size + excluded.size;
END;
--> statement-breakpoint
CREATE TRIGGER `hono_worker_count_delete` AFTER DELETE ON `hono_worker_workers` BEGIN
	UPDATE `hono_worker_counts`
	SET count = count - 1, size = size - octet_length(old.input) - coalesce(length(old.result), 0)
	WHERE name = old.name AND state = old.state;
END;
