package md5lanes

import (
	"testing"

	"golang.org/x/sys/cpu"
)

func TestAProcessorWithoutAVX512GetsTheSameSums(t *testing.T) {
	defer func(has bool) { cpu.X86.HasAVX512F = has }(cpu.X86.HasAVX512F)
	cpu.X86.HasAVX512F = false
	checkStreams(t)
}
