package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func newStoreCommand(g *globals) *cobra.Command {
	return group("store", "List a volume's stores, or replace one", "  porfs store list",
		newStoreListCommand(g), newStoreReplaceCommand(g))
}

type storeList struct {
	Stores      []audit.StoreStatus `json:"stores"`
	SpareStores int                 `json:"spare_stores"`
}

var storeListOperation = define("store list", func(_ context.Context, s *session, _ struct{}, _ progress) (storeList, error) {
	status, err := s.auditor.Summary()
	if err != nil {
		return storeList{}, err
	}
	for slot, loc := range s.state.Stores() {
		status.Stores[slot].Name = loc.String()
	}
	return storeList{status.Stores, status.SpareStores}, nil
})

func newStoreListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [VOLUME]",
		Short:   "Show each store's number, full address and record",
		Example: "  porfs store list ~/photos",
		Args:    cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		list, err := storeListOperation.call(cmd.Context(), g, optional(args, 0), reading, struct{}{})
		if err != nil {
			return err
		}
		return out.print(list, func() {
			printStores(os.Stdout, list.Stores)
			fmt.Printf("\nStores that can still be lost: %d\n", list.SpareStores)
		})
	}
	return cmd
}

type replaceArgs struct {
	Slot    int
	Address string
}

var replaceOperation = define("store replace", func(ctx context.Context, s *session, args replaceArgs, show progress) (*audit.Status, error) {
	loc, err := location.Parse(args.Address, "")
	if err == nil {
		err = s.volume.ReplaceStore(ctx, args.Slot, loc)
	}
	if err != nil {
		return nil, err
	}
	show(ui.Step{Note: fmt.Sprintf("store %d is now %s; if this is interrupted, 'porfs repair' fills it in", args.Slot, loc.Name())})
	return s.auditor.Repair(ctx, segmentProgress(show))
})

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
		slot, err := g.findSlot(t.state.Stores(), args[1])
		if err != nil {
			return err
		}
		return out.printRound(replaceOperation.callOn(cmd.Context(), g, t, writing, replaceArgs{slot, next.String()}))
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
	} else if len(named) == 1 {
		return named[0], nil
	}
	return 0, usagef("OLD does not single out one of the volume's stores; give its number from 'porfs store list'")
}
