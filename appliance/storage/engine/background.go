package engine

import "context"

// Go does work in the background. Its context ends when the engine closes, which waits for it.
// It must be called before the engine is shared with whoever closes it.
func (e *Engine) Go(work func(context.Context)) { e.run(context.Background(), work) }
