package kvtest

import "testing"

func TestTheFakeKeepsTheContract(t *testing.T) { Contract(t, New().View()) }
