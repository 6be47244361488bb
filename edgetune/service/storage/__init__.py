"""The database: jobs, samples, the journal, the audit trail, users and backups."""
