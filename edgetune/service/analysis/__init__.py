"""From a record to a proposal. Nothing here touches a PLC or the database."""
