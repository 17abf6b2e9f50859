package appliance

import "context"

// ApplyPlacements returns once a lifecycle scan has moved the versions to where ILM's rules want them.
func (c *Core) ApplyPlacements(ctx context.Context) error { return c.scanner.Scan(ctx) }
