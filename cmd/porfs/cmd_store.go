package main

import (
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
)

func newStoreCommand(g *globals) *cobra.Command {
	return group("store", "List, add, remove, move, replace or rewind a volume's stores", "  porfs store list\n  porfs store add ~/photos /mnt/usb/photos",
		newStoreListCommand(g), newStoreAddCommand(g), newStoreRemoveCommand(g), newStoreMoveCommand(g), newStoreReplaceCommand(g),
		newStoreRewindCommand(g))
}

func newStoreListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [VOLUME]",
		Short:   "Show each store's number, full address and condition",
		Example: "  porfs store list ~/photos",
		Args:    cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		list, err := call(cmd.Context(), g, optional(args, 0), operation.ListStores, operation.Read, operation.None{})
		if err != nil {
			return err
		}
		return out.print(list, func() { report.Stores(os.Stdout, list.Stores, list.SpareStores) })
	}
	return cmd
}

func newStoreReplaceCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replace [VOLUME] OLD NEW",
		Short: "Rebuild a dead store's pieces in a new one",
		Long: `Put the empty store NEW in the place of OLD, and rebuild OLD's pieces there from
the other stores. OLD is an address, or a number from 'porfs store list'. It need
not answer, and nothing in it is deleted. NEW can be at OLD's address.

` + exitCodeHelp,
		Example: "  porfs store replace ~/photos 1 's3://spare/vol?endpoint=s3.example.org&profile=spare'",
		Args:    cobra.RangeArgs(2, 3),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 2 {
			args = slices.Insert(args, 0, "")
		}
		next, err := g.parseStore(args[2])
		if err != nil {
			return err
		}
		t, err := g.find(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		slot, err := g.findSlot(t.State.Stores(), args[1])
		if err != nil {
			return err
		}
		return out.printRound(operation.ReplaceStore.Call(cmd.Context(), g.caller(), t, operation.Write, operation.ReplaceArgs{Slot: slot, Address: next.String()}))
	}
	return cmd
}

// findSlot returns the store that a number or an address stands for. An
// address needs its parameters only to tell two stores apart.
func (g *globals) findSlot(stores []location.Location, arg string) (int, error) {
	if slot, err := strconv.Atoi(arg); err == nil && slot >= 0 && slot < len(stores) {
		return slot, nil
	}
	loc, err := g.parseStore(arg)
	if err != nil {
		return 0, err
	}
	var named []int
	for slot, store := range stores {
		if store.Name() == loc.Name() {
			named = append(named, slot)
		}
	}
	// Without parameters, loc has the default endpoint, which says nothing of what was meant.
	if slot := slices.Index(stores, loc); slot >= 0 && arg != loc.Name() {
		return slot, nil
	} else if slot := slices.IndexFunc(stores, loc.SharesEndpoint); slot >= 0 && arg != loc.Name() {
		return slot, nil
	} else if len(named) == 1 {
		return named[0], nil
	}
	return 0, usagef("%s does not single out one of the volume's stores; give its number from 'porfs store list'", loc.Name())
}
