"""Writes the files beside it with VTK itself. Run it in this folder."""

import vtk

points = vtk.vtkPoints()
lines = vtk.vtkCellArray()
faces = vtk.vtkCellArray()
data = vtk.vtkPolyData()
for point in [(0, 0.5, 1), (2, 3, -4.25), (5, 6, 7), (10, 1, 8)]:
    points.InsertNextPoint(point)
points.GetData().GetRange(-1)  # Makes VTK write a METADATA block.
lines.InsertNextCell(3, [0, 1, 3])
faces.InsertNextCell(3, [0, 1, 2])
data.SetPoints(points)
data.SetLines(lines)
data.SetPolys(faces)
for version in 42, 51:
    for kind, name in (vtk.VTK_ASCII, "ascii"), (vtk.VTK_BINARY, "binary"):
        writer = vtk.vtkPolyDataWriter()
        writer.SetInputData(data)
        writer.SetHeader("3D Slicer output. SPACE=LPS")
        writer.SetFileVersion(version)
        writer.SetFileType(kind)
        writer.SetFileName(f"{name}{version}.vtk")
        writer.Write()
