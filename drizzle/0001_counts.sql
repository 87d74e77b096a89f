CREATE TRIGGER `hono_worker_count_delete` AFTER DELETE ON `hono_worker_workers` BEGIN
	UPDATE `hono_worker_counts`
	SET count = count - 1, size = size - octet_length(old.input) - coalesce(length(old.result), 0)
	WHERE name = old.name AND state = old.state;
END;
