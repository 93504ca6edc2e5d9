CREATE OR REPLACE VIEW revisions AS
FROM internal.published_revisions;
