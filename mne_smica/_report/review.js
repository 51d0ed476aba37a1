// Switches components between kept and removed, and saves the table. No server is needed.
(function () {
  const root = document.getElementById("smica-components");
  const rows = JSON.parse(root.dataset.rows);
  const first = rows.map((row) => ({ ...row }));
  const cell = (text) => (text.includes('"') ? '"' + text.replaceAll('"', '""') + '"' : text);

  for (const box of root.querySelectorAll("input[type=checkbox]")) {
    const index = Number(box.dataset.component);
    box.checked = rows[index].status === "bad"; // a reload must not show unsaved marks
    box.addEventListener("change", () => {
      rows[index].status = box.checked ? "bad" : "good";
      const same = rows[index].status === first[index].status;
      rows[index].annotate_method = same ? first[index].annotate_method : "manual";
      const card = box.closest(".smica-card");
      card.classList.toggle("smica-removed", box.checked);
      card.querySelector(".smica-state").textContent = box.checked ? "REMOVED" : "kept";
      const changed = rows.filter((row, i) => row.status !== first[i].status).length;
      document.getElementById("smica-changed").textContent = changed + " changed";
    });
  }

  document.getElementById("smica-save").addEventListener("click", () => {
    const lines = [Object.keys(rows[0]), ...rows.map(Object.values)];
    const text = lines.map((line) => line.map(cell).join("\t") + "\n").join("");
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
    link.download = root.dataset.name;
    link.click();
  });
})();
